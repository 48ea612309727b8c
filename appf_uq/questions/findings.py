"""An answer that is all in its tables, and so needs no study to be read again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from appf_uq.grid.feeder import Feeder
from appf_uq.questions.risk.run import versions


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    feeder: Feeder | None
    tables: Mapping[str, pd.DataFrame]
    facts: Mapping[str, Any]
    """Single figures, such as the number of samples."""
    assumptions: Mapping[str, str] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=versions)
