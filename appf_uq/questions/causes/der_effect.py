"""How much of the risk is there without the added DER too."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.questions.causes.start_dependence import risks_of
from appf_uq.samplers import LatinHypercube

_KINDS = {"any": "", "new": "new_"}


def der_effect(study: FeederModel, samples: int, *, rng: Any = None) -> pd.DataFrame:
    """The risk of any violation and of a new one, ``with`` and ``without``, on the same draws."""
    study.refuse_own_solver("the feeder without its added DER")
    design, outputs = LatinHypercube().design(study.inputs, samples, rng=rng), study.checked_outputs
    # Taps that had settled with the DER would blame the bare feeder for a state it never has.
    start = study.settled(study.start, der_size=0).positions
    models = {
        "with": Reading(study, outputs=outputs),
        "without": _WithoutDER(study, outputs=outputs, start=start),
    }
    rows = [risks_of(model, design, _KINDS) for model in models.values()]
    return pd.DataFrame(rows, pd.Index(models, name="added_der"))


class _WithoutDER(Reading):
    @cached_property
    def flow(self) -> PowerFlow:
        study, options = self.study, self._options
        nominal = study.sized_columns(study.typical_inputs[None], 0)[0]
        return study.power_flow(vary=study.sized_names, nominal=nominal, **options)

    def solve(self, x: NDArray[np.float64], positions: Any = None) -> Solution:
        return self.flow.solve_block(self.study.sized_columns(x, 0), positions=positions)
