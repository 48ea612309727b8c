"""A study as a model of events: which limits each sample breaks, and where."""

from typing import NamedTuple

import numpy as np

from appf_uq.engine.solution import Solution
from appf_uq.model.criteria import counts_collapse
from appf_uq.model.quantities import Reading
from appf_uq.surrogates.indices.event_shapley import Outcomes

NEW = "new_or_worsened"
_KINDS = ("any", NEW)


class Violation(NamedTuple):
    limit: str
    """A limit's name, or ``any``."""
    kind: str
    place: str = ""
    """Empty for anywhere on the feeder."""


class Violations:
    """The events are those of ``anywhere``, and then every column of each criterion's output."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.study = study = reading.study
        self._limits = ("any", *study.checked_limits)
        self.anywhere = [Violation(limit, kind) for kind in _KINDS for limit in self._limits]
        self._thresholds = [
            [each.by_column(len(study.baseline.places[each.output]), kind) for kind in _KINDS]
            for each in study.criteria
        ]
        self._with_collapse = [counts_collapse("any", n) for n in (None, *study.checked_limits)]
        self.runs = self.failed = 0

    def __call__(self, x: np.ndarray) -> Outcomes:
        return self.of(self.reading.solve(x))

    def of(self, solution: Solution) -> Outcomes:
        anywhere = np.zeros((len(solution), len(_KINDS), len(self._limits)), dtype=bool)
        places = []
        for criterion, (limit, worse) in zip(self.study.criteria, self._thresholds, strict=True):
            values = solution.extreme(criterion.output, criterion.sign)
            past = np.greater if criterion.side else np.less
            places.append(broken := past(values, limit))
            new = past(values, worse) if criterion.existing.any() else broken
            found = np.column_stack([broken.any(axis=1), new.any(axis=1)])
            anywhere[:, :, self._limits.index(criterion.name)] |= found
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
        for criterion, (thresholds, _) in zip(self.study.criteria, self._thresholds, strict=True):
            if criterion.name == limit:
                names += criterion.places
                events.append(first + criterion.columns)
            first += len(thresholds)
        return names, np.concatenate(events)
