"""Taps and capacitor steps, which differ from lane to lane while the rest of the matrix does not.

A tap scales its winding's voltages and currents by 1 + δ, so that the element draws

    I = (1 + γ)·Y·(1 + δ)·V,

where γ = δ. A capacitor has δ = 0, and γ is the change of its admittance. The nodes of these
elements are eliminated last, and each lane factorises that small top of the matrix for itself.
A regulator's Y is huge, so this is done in double precision, a part of the lanes at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from appf_uq.engine.kernels.lane_factors import Elimination, factorise_lanes, substitute_lanes
from appf_uq.engine.kernels.rows import Rows, complex_row
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Phasors,
    add_phasors,
    load,
    load_phasors,
    load_span,
    store,
    store_phasors,
    store_span,
    times,
    width,
)

SWITCHED = np.dtype(
    [("node", np.int64), ("control", np.int64), ("anchor", complex), ("current", complex)]
)
"""``node`` counts within the top, with ground last. ``current`` is the anchor's."""


class Switching(NamedTuple):
    """The conductors of all elements that a control changes, and the top of the matrix."""

    conductors: Array
    admittance: Rows
    places: Array
    """The block of the top to which each entry of ``admittance`` belongs."""
    by_position: Array
    """(conductors, positions from the lowest, 3): δ, and γ as (re, im)."""
    top: Elimination
    blocks: Array
    """At the starting positions: the diagonal, the lower and the upper part, and a spare one."""
    first_node: int
    first_slot: int
    """The state holds the top's nodes up to here, and from here each conductor's I."""


class Top(NamedTuple):
    """Tile arrays in double precision, each with the part of the lanes as its first axis."""

    settings: Array
    blocks: Array
    pulls: Array
    """What each node draws at the anchor's voltages, beyond its current at the start."""
    voltages: Array
    shifted: Array
    stale: Array


@step
def set_positions(switching: Switching, controls: Array, states: Any, top: Top, lane: int) -> None:
    part, place = lane // width(top.settings), lane % width(top.settings)
    for k in range(len(switching.conductors)):
        control = switching.conductors[k].control
        if control >= 0:
            position = states[control].position - controls[control].min_position
            for term in range(3):
                setting = switching.by_position[k, position, term]
                top.stale[part] |= top.settings[part, 3 * k + term, place] != setting
                top.settings[part, 3 * k + term, place] = setting


@step
def solve_top(switching: Switching, top: Top, new: Array) -> None:
    """Turn the currents that are left at the top's nodes into voltages, and find each I."""
    lanes, size = width(top.blocks), len(switching.top.start) - 1
    for part in range(len(top.stale) if size > 0 else 0):
        if top.stale[part]:
            _stamp(switching, top, part)
            factorise_lanes(switching.top, top.blocks[part])
            top.stale[part] = False
        voltages, first = top.voltages[part], 2 * switching.first_node
        for row in range(2 * size):
            given = load_span(new[first + row], part * lanes, voltages)
            store(voltages, row, given - load(top.pulls[part], row))
        substitute_lanes(switching.top, top.blocks[part], voltages)
        for row in range(2 * size):
            store_span(new[first + row], part * lanes, load(voltages, row))
        for k in range(len(switching.conductors)):
            conductor, scale = switching.conductors[k], 1.0 + load(top.settings[part], 3 * k)
            real, imag = load_phasors(voltages, conductor.node)
            real, imag = real + conductor.anchor.real, imag + conductor.anchor.imag
            store_phasors(top.shifted[part], k, scale * real, scale * imag)
        for k in range(len(switching.conductors)):
            through = complex_row(switching.admittance, k, top.shifted[part])
            current = times(_current_scale(top.settings[part], k), through)
            before, row = switching.conductors[k].current, 2 * (switching.first_slot + k)
            store_span(new[row], part * lanes, current[0] - before.real)
            store_span(new[row + 1], part * lanes, current[1] - before.imag)


@inline
def _current_scale(settings: Array, k: int) -> Phasors:
    return 1.0 + load(settings, 3 * k + 1), load(settings, 3 * k + 2)


@step
def _stamp(switching: Switching, top: Top, part: int) -> None:
    blocks, pulls, settings = top.blocks[part], top.pulls[part], top.settings[part]
    rows, conductors = switching.admittance, switching.conductors
    for row in range(len(blocks)):
        store(blocks, row, switching.blocks[row // 4, row % 4])
    for row in range(len(pulls)):
        store(pulls, row, 0.0)
    for row in range(len(conductors)):
        outer = _current_scale(settings, row)
        for k in range(rows.start[row], rows.start[row + 1]):
            inner, place = 1.0 + load(settings, 3 * rows.source[k]), switching.places[k]
            entry = rows.weight[2 * k], rows.weight[2 * k + 1]
            change = times((outer[0] * inner - 1.0, outer[1] * inner), entry)
            add_phasors(blocks, 2 * place, change[0], -change[1])
            add_phasors(blocks, 2 * place + 1, change[1], change[0])
            voltage = conductors[rows.source[k]].anchor
            add_phasors(pulls, conductors[row].node, *times(change, (voltage.real, voltage.imag)))
