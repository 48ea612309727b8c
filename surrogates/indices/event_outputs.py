"""Outputs that are only ever 0 or 1, whose indices rest on the few samples of one kind."""

from dataclasses import replace

import numpy as np

from appf_uq.base.words import listing
from appf_uq.samplers.models import Model, as_outputs

from ..model_runs import warn
from .result import Sensitivity

_TRUSTED_HITS = 20
_UNSEEN_HITS = 2.0


def few_hits_margin(margin: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """A share's margin with room for the changes of outcome that so few samples did not show.

    A margin from the samples' own scatter is smallest just when too few of those were seen.
    """
    unseen = _UNSEEN_HITS / np.maximum(hits, 1e-9)
    return unseen / 2 + np.hypot(margin, unseen / 2)


class EventCounter:
    """A model that notes which of its outputs are events, and how often they happen."""

    def __init__(self, model: Model, outputs: int) -> None:
        self._model, self._outputs = model, outputs
        self._binary, self._ones, self._solved = np.arange(outputs), np.zeros(outputs), 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = as_outputs(self._model(x), len(x))
        if len(self._binary):
            values = y[np.isfinite(y).all(axis=1)][:, self._binary]
            self._ones[self._binary] += values.sum(axis=0)
            self._solved += len(values)
            self._binary = self._binary[np.all((values == 0) | (values == 1), axis=0)]
        return y

    def widened(self, found: Sensitivity, samples: int) -> Sensitivity:
        """Shares of variance from this base size, with intervals that hold for events too."""
        events = self._binary
        chance = self._ones[events] / self._solved
        hits = samples * self._solved / found.runs * chance * (1 - chance)
        if len(events) < self._outputs:  # beside other numbers, a constant 0 or 1 is a number
            events, hits = events[hits > 0], hits[hits > 0]
        if not len(events):
            return found
        margins = {name: table.copy() for name, table in found.margins.items()}
        for name, table in margins.items():
            shares = found.tables[name].to_numpy()[events]
            wide = few_hits_margin(table.to_numpy()[events], hits[:, None])
            table.iloc[events] = np.minimum(wide, np.maximum(shares, 1 - shares))
        trusted = found.trusted.copy()
        trusted.iloc[rare := events[hits < _TRUSTED_HITS]] = False
        if len(rare):
            warn(
                f"Too few samples fall in the event, or outside it, for the indices of "
                f"{listing(list(trusted.index[rare]))}: about {hits.min():.0f} of {samples:,}, "
                f"where {_TRUSTED_HITS} are needed. Raise samples=. For a study's violations, "
                "study.causes().by_violation works however rare they are."
            )
        return replace(found, margins=margins, trusted=trusted)
