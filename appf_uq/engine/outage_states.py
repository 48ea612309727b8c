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


class OutageStates:
    def __init__(
        self, feeder: Feeder, targets: Sequence[Target], make: Callable[[Feeder], Any]
    ) -> None:
        self._columns = np.flatnonzero([target.is_outage for target in targets])
        self._names = np.array([target.element for target in targets if target.is_outage])
        supply = Supply(feeder)
        self._flow = lru_cache(max(_NODES_KEPT // max(len(feeder.nodes), 1000), 2))(
            lambda names: make(without(feeder, names, supply))
        )

    def of(self, inputs: Array) -> Iterator[tuple[Any, Array]]:
        """The power flow for each set of outages among these samples, with its rows."""
        is_out = inputs[:, self._columns] < 0.5
        rows = np.flatnonzero(is_out.any(axis=1))
        states, index = np.unique(is_out[rows], axis=0, return_inverse=True)
        for k, state in enumerate(states):
            yield self._flow(frozenset(self._names[state].tolist())), rows[index == k]
