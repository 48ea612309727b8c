"""A study as a model of events: which limits each sample breaks, and where."""

from typing import NamedTuple

import numpy as np

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution
from appf_uq.model.checks import Check, counts_collapse
from appf_uq.model.feeder_model import FeederModel
from appf_uq.surrogates.event_shapley import Outcomes

NEW = "new_or_worsened"
_KINDS = ("any", NEW)


class Violation(NamedTuple):
    limit: str
    """A limit's name, or ``any``."""
    kind: str
    place: str = ""
    """Empty for anywhere on the feeder."""


class Violations:
    """The events are those of ``anywhere``, and then every column of each check's output."""

    def __init__(self, study: FeederModel, flow: PowerFlow) -> None:
        self.study, self.flow = study, flow
        self._limits = ("any", *study.checked_limits)
        self.anywhere = [Violation(limit, kind) for kind in _KINDS for limit in self._limits]
        self._thresholds = [[self._by_column(c, kind) for kind in _KINDS] for c in study.checks]
        self._with_collapse = [counts_collapse("any", n) for n in (None, *study.checked_limits)]
        self.runs = self.failed = 0

    def _by_column(self, check: Check, kind: str) -> np.ndarray:
        """Comparing whole arrays is many times faster than picking the judged columns first."""
        thresholds = np.full(len(self.study.baseline.places[check.output]), check.sign * np.inf)
        thresholds[check.columns] = check.thresholds(kind)
        return thresholds

    def __call__(self, x: np.ndarray) -> Outcomes:
        return self.of(self.flow.solve_block(self.study.columns(x)))

    def of(self, solution: Solution) -> Outcomes:
        anywhere = np.zeros((len(solution), len(_KINDS), len(self._limits)), dtype=bool)
        places = []
        for check, (limit, worse) in zip(self.study.checks, self._thresholds, strict=True):
            values, past = (
                solution.extreme(check.output, check.sign),
                (np.less, np.greater)[check.side],
            )
            places.append(broken := past(values, limit))
            new = past(values, worse) if check.existing.any() else broken
            found = np.column_stack([broken.any(axis=1), new.any(axis=1)])
            anywhere[:, :, self._limits.index(check.name)] |= found
        solved = np.array(solution.solved)
        anywhere[:, :, 0] = anywhere.any(axis=2)
        anywhere[~solved] = self._with_collapse
        bits = np.packbits(np.hstack([anywhere.reshape(len(solution), -1), *places]), axis=1)
        self.runs, self.failed = self.runs + len(solved), self.failed + int(np.sum(~solved))
        return Outcomes(bits, solved)

    def places(self, limit: str) -> tuple[list[str], np.ndarray]:
        """The places that a limit applies to, and their events."""
        names: list[str] = []
        events, first = [], len(self.anywhere)
        for check, (thresholds, _) in zip(self.study.checks, self._thresholds, strict=True):
            if check.name == limit:
                names += check.places
                events.append(first + check.columns)
            first += len(thresholds)
        return names, np.concatenate(events)
