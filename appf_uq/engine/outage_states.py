"""Samples in which elements are out of service, each set of them with a power flow of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.outages import Supply, without
from appf_uq.grid.targets import Target
from appf_uq.jit.lanes import Array

_NODES_KEPT = 200_000
"""Summed over the power flows that are kept for later samples."""


def outages_in(targets: Sequence[Target], inputs: Array) -> Iterator[tuple[frozenset[str], Array]]:
    """Each set of elements that is out in some of these samples, with their rows."""
    columns = [k for k, target in enumerate(targets) if target.is_outage]
    is_out = inputs[:, columns] < 0.5
    if len(rows := np.flatnonzero(is_out.any(axis=1))):
        names = np.array([targets[k].element for k in columns])
        states, index = np.unique(is_out[rows], axis=0, return_inverse=True)
        for k, state in enumerate(states):
            yield frozenset(names[state].tolist()), rows[index == k]


class OutageStates:
    def __init__(
        self, feeder: Feeder, targets: Sequence[Target], make: Callable[[Feeder], Any]
    ) -> None:
        self._targets, supply = targets, Supply(feeder)
        self._flow = lru_cache(max(_NODES_KEPT // max(len(feeder.nodes), 1000), 2))(
            lambda names: make(without(feeder, names, supply))
        )

    def of(self, inputs: Array) -> Iterator[tuple[Any, Array]]:
        """The power flow for each set of outages among these samples, with its rows."""
        return ((self._flow(names), rows) for names, rows in outages_in(self._targets, inputs))
