"""What devices remember from step to step: a battery's charge, and whether an inverter runs.

Neither depends on the power flow, so both are worked out before it.
"""

from collections.abc import Callable, Mapping

import numpy as np

from appf_uq.engine.circuit.network import BASE_KVA
from appf_uq.engine.circuit.responders import UNLIMITED, inverter_table
from appf_uq.engine.kernels.inverters import inverter_output
from appf_uq.grid.inverters import kvar_per_kw
from appf_uq.grid.shapes import Array, Store
from appf_uq.jit.kernel import kernel
from appf_uq.questions.series.clock import Clock
from appf_uq.questions.series.ledger import Ledger

Rewrite = Callable[[Array, Array], None]
"""Changes (scenarios, steps, columns) in place, given the steps' numbers."""

_RULE = ("rated_kwh", "reserve_kwh", "follows", "charge_below", "discharge_above", "charge_hour")
_STORE = np.dtype([(name, float) for name in _RULE])
_EFFICIENCY_ROUNDS = 40


def batteries(
    named: Mapping[str, Store], columns: Array, scenarios: int, clock: Clock, ledger: Ledger | None
) -> Rewrite:
    """``columns`` has each battery's factor, its shape, and one more. These become 1, P and Q.

    A fourth is its size, or -1.
    """
    stores, step_h = list(named.values()), clock.step_h
    rules = np.array([tuple(getattr(store, name) for name in _RULE) for store in stores], _STORE)
    kwh = np.tile([float(store.stored_kwh) for store in stores], (scenarios, 1))
    states = np.tile([store.state for store in stores], (scenarios, 1))

    def rewrite(table: Array, steps: Array) -> None:
        hours, seconds = np.divmod(clock.since_midnight_s(steps + 1), 3600.0)
        hours = hours % 24 + seconds / 3600  # as OpenDSS rounds it, for ties
        for k, (name, store) in enumerate(named.items()):
            factor, kw, kvar, size = columns[k]
            level = table[:, :, kw] * (table[:, :, factor] if store.follows else 1.0)
            asked_kw = np.array([-store.charge_kw, store.discharge_kw])[:, None, None]
            if store.follows:
                asked_kw = np.array([-1, 1])[:, None, None] * store.inverter.pmpp_kw * abs(level)
            else:
                asked_kw = asked_kw * np.maximum(table[:, :, factor], 0.0)
            p, q, gain_kwh = _by_state(store, asked_kw, step_h)
            chosen, stored_kwh = np.empty((1, *level.shape), np.int64), np.empty(level.shape)
            _dispatch(
                rules,
                k,
                np.ascontiguousarray(level),
                gain_kwh,
                hours,
                step_h,
                kwh,
                states,
                chosen[0],
                stored_kwh,
            )
            table[:, :, factor] = 1.0
            table[:, :, kw], table[:, :, kvar] = (
                np.take_along_axis(a, chosen, 0)[0] for a in (p, q)
            )
            if ledger:
                sizes = table[:, :, size] if size >= 0 else np.ones(1)
                ledger.add(name, steps, stored_kwh, table[:, :, kw], sizes)

    return rewrite


def _by_state(store: Store, asked_kw: Array, step_h: float) -> tuple[Array, Array, Array]:
    """The kW and kvar given, and the energy gained, while it charges, idles and discharges."""
    inverter, curve = store.inverter, store.efficiency
    idle_kw = store.idling_kw / (curve(store.idling_kw / inverter.kva) if curve else 1.0)
    asked_kw = np.stack([asked_kw[0], np.full_like(asked_kw[0], -idle_kw), asked_kw[1]])
    ratio, table = kvar_per_kw(inverter.power_factor or 1.0), inverter_table([inverter])[0]
    p, q = BASE_KVA * np.array(
        inverter_output(table, asked_kw / BASE_KVA, 1.0, ratio, 0.0, UNLIMITED)
    )
    # While it idles, no least power and no priority applies.
    p[1], idle_kvar = -idle_kw, inverter.kvar if inverter.power_factor is None else -ratio * idle_kw
    q[1] = np.clip(idle_kvar, -inverter.max_absorbed_kvar, inverter.max_kvar)
    taken_kw, drawn_kw = -p[0], p[2]
    for _ in range(_EFFICIENCY_ROUNDS if curve else 0):
        assert curve
        taken_kw = -p[0] * curve(taken_kw / inverter.kva)
        drawn_kw = p[2] / curve(drawn_kw / inverter.kva)
    taken_kw, drawn_kw = taken_kw - store.idling_kw, drawn_kw + store.idling_kw
    taken_kw *= np.where(taken_kw < 0, 1 / store.discharge_efficiency, store.charge_efficiency)
    return p, q, step_h * np.stack([taken_kw, 0 * p[1], -drawn_kw / store.discharge_efficiency])


@kernel
def _dispatch(
    rules: Array,
    k: int,
    level: Array,
    gain_kwh: Array,
    hours: Array,
    step_h: float,
    kwh: Array,
    states: Array,
    chosen: Array,
    stored_kwh: Array,
) -> None:
    """OpenDSS's rule. A battery keeps its power for a whole step, even if it fills up in it."""
    rule = rules[k]
    for scenario in range(len(level)):
        stored, state = kwh[scenario, k], states[scenario, k]
        for step in range(level.shape[1]):
            signal = level[scenario, step]
            has_room, has_energy = stored < rule.rated_kwh, stored > rule.reserve_kwh
            if rule.follows > 0:
                state = 1 if signal > 0 else -1 if signal < 0 else 0
            elif rule.charge_below != 0 or rule.discharge_above != 0:
                if (
                    state < 0
                    and rule.charge_below != 0
                    and (rule.charge_below < signal or not has_room)
                ):
                    state = 0
                if (
                    state > 0
                    and rule.discharge_above != 0
                    and (rule.discharge_above > signal or not has_energy)
                ):
                    state = 0
                if state == 0:
                    if rule.discharge_above != 0 and rule.discharge_above < signal and has_energy:
                        state = 1
                    elif rule.charge_below != 0 and rule.charge_below > signal and has_room:
                        state = -1
                    if rule.charge_hour > 0 and abs(hours[step] - rule.charge_hour) < step_h:
                        state = -1
            if (state < 0 and not has_room) or (state > 0 and not has_energy):
                state = 0
            chosen[scenario, step] = state + 1
            gain = gain_kwh[state + 1, scenario, step]
            stored += gain
            if gain > 0 and stored > rule.rated_kwh:
                stored, state = rule.rated_kwh, 0
            if gain < 0 and stored < rule.reserve_kwh:
                stored, state = rule.reserve_kwh, 0
            stored_kwh[scenario, step] = stored
        kwh[scenario, k], states[scenario, k] = stored, state


def cut_offs(columns: Array, thresholds: Array, running: Array, scenarios: int) -> Rewrite:
    """Takes the sun from inverters that have stopped. ``thresholds`` are (systems, in and out)."""
    state = np.tile(running, (scenarios, 1))
    return lambda table, _: _cut_off(table, columns, thresholds, state)


@kernel
def _cut_off(table: Array, columns: Array, thresholds: Array, running: Array) -> None:
    for scenario in range(len(table)):
        for step in range(table.shape[1]):
            for k in range(len(columns)):
                needed = thresholds[k, 1] if running[scenario, k] else thresholds[k, 0]
                running[scenario, k] = table[scenario, step, columns[k]] >= needed
                if not running[scenario, k]:
                    table[scenario, step, columns[k]] *= 0.0
