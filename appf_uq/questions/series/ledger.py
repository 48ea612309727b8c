"""What each battery has held and given, in some scenarios."""

from collections.abc import Mapping

import numpy as np

from appf_uq.base.storage import Arrays
from appf_uq.grid.shapes import Array, Store
from appf_uq.questions.series.clock import Clock


class Ledger:
    def __init__(self, stores: Mapping[str, Store], clock: Clock, scenarios: int) -> None:
        self._clock, self._stores = clock, list(stores.values())
        self._index = {name: k for k, name in enumerate(stores)}
        shape = scenarios, len(stores)
        self._charged_kwh, self._discharged_kwh, self._cycles = np.zeros((3, *shape))
        self._overdrawn_kwh, self._is_there = np.zeros(shape), np.zeros(shape, bool)
        self._held_kwh = np.tile([float(each.stored_kwh) for each in self._stores], (scenarios, 1))
        self._lowest, self._by_hour = np.ones(shape), np.zeros((*shape, 24))

    def add(self, name: str, steps: Array, stored_kwh: Array, kw: Array, size: Array) -> None:
        """(scenarios, steps) at size 1: the energy after each step, and the power given in it."""
        k, step_h = self._index[name], self._clock.step_h
        rated_kwh, given_kwh = self._stores[k].rated_kwh, step_h * np.maximum(kw, 0)
        self._charged_kwh[:, k] += step_h * (np.maximum(-kw, 0) * size).sum(axis=1)
        self._discharged_kwh[:, k] += (given_kwh * size).sum(axis=1)
        drawn_kwh = -np.diff(stored_kwh, axis=1, prepend=self._held_kwh[:, [k]])
        backed_kwh = np.maximum(drawn_kwh, 0) * self._stores[k].discharge_efficiency
        self._overdrawn_kwh[:, k] += (np.maximum(given_kwh - backed_kwh, 0) * size).sum(axis=1)
        self._held_kwh[:, k] = stored_kwh[:, -1]
        self._is_there[:, k] |= np.broadcast_to(size > 0, kw.shape).any(axis=1)
        self._cycles[:, k] += (given_kwh * (size > 0)).sum(axis=1) / rated_kwh
        self._lowest[:, k] = np.minimum(self._lowest[:, k], stored_kwh.min(axis=1) / rated_kwh)
        self._by_hour[:, k] += stored_kwh @ np.eye(24)[hours_of(self._clock, steps)] / rated_kwh

    def rows(self) -> Arrays:
        """A battery that a scenario lacks has no cycles and no charge there."""
        known = np.where(self._is_there, 1.0, np.nan)
        return {
            "charged_kwh": self._charged_kwh,
            "discharged_kwh": self._discharged_kwh,
            "overdrawn_kwh": self._overdrawn_kwh.round(6),
            "cycles": self._cycles * known,
            "lowest_charge": self._lowest * known,
            "mean_charge": known * self._by_hour.sum(axis=2) / self._clock.steps,
            "by_hour": self._by_hour * self._is_there[..., None],
        }


def hours_of(clock: Clock, steps: Array) -> Array:
    """The hour of the day in which each step begins."""
    return (clock.since_midnight_s(steps) / 3600 + 1e-9).astype(int) % 24
