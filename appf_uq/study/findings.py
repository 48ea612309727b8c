"""What results share that are told in words, and those that are also a set of tables."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.base.result import BaseResult
from appf_uq.base.storage import Arrays
from appf_uq.formats import findings_file
from appf_uq.questions.findings import Findings
from appf_uq.report.pages.page import Page, write
from appf_uq.report.words.phrases import Outline


class WordedResult(BaseResult):
    def outline(self) -> Outline:
        raise NotImplementedError

    @property
    def headline(self) -> str:
        return self.outline().headline

    def __str__(self) -> str:
        return str(self.outline())


class FindingsResult(Findings, WordedResult):
    """Print it for a summary. Intervals are 95%, and every table is a fresh copy."""

    @classmethod
    def of(cls, found: Findings, assumptions: Mapping[str, str]) -> Self:
        return cls(found.feeder, found.tables, found.facts, assumptions)

    def _page(self) -> Page:
        raise NotImplementedError

    def to_tables(self) -> dict[str, pd.DataFrame]:
        return {name: table.copy() for name, table in self.tables.items()}

    def to_dict(self) -> dict[str, Any]:
        """The headline, the figures and the assumptions, as plain values."""
        return dict(self.facts) | super().to_dict() | {"assumptions": dict(self.assumptions)}

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page."""
        write(path, overwrite, self._page)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return findings_file.encode(self)

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        return cls(**findings_file.decode(header))
