"""Taps and capacitor steps as compensation currents, so that the matrix never changes.

A tap scales its winding's voltages and currents by 1 + δ. With ε = δ·V, the element draws

    c = Y·ε + γ·Y·(V + ε)

on top of its start-position current Y·V, where γ = δ. A capacitor has δ = 0, and γ is the change
of its admittance. A regulator's Y is huge, so V + ε is formed from the very ε that produced V:
then an error shrinks by a factor of about δ per sweep.
"""

from typing import Any, NamedTuple

import numpy as np

from appf_uq.compiler.kernel import step
from appf_uq.compiler.lanes import Array, add_phasors, load, load_phasors, store_phasors
from appf_uq.engine.kernels.rows import Rows, complex_row

SWITCHED = np.dtype([("slot", np.int64), ("control", np.int64), ("anchor", np.complex128)])


class Switching(NamedTuple):
    """The conductors of all elements that a control changes."""

    conductors: Array
    admittance: Rows
    by_position: Array
    """(conductors, positions from the lowest, 3): δ, and γ as (re, im)."""
    first_slot: int
    """The state holds every ε from here, then every c."""


@step
def set_positions(
    switching: Switching, controls: Array, states: Any, settings: Array, lane: int
) -> None:
    for k in range(len(switching.conductors)):
        control = switching.conductors[k].control
        if control >= 0:
            position = states[control].position - controls[control].min_position
            for part in range(3):
                settings[3 * k + part, lane] = switching.by_position[k, position, part]


@step
def inject_switching(
    switching: Switching, state: Array, settings: Array, scratch: Array, new: Array
) -> None:
    count, first = len(switching.conductors), switching.first_slot
    shifts, shifted = scratch[0], scratch[1]
    for k in range(count):
        conductor = switching.conductors[k]
        real, imag = load_phasors(state, conductor.slot)
        real, imag = real + conductor.anchor.real, imag + conductor.anchor.imag
        old, delta = load_phasors(state, first + k), load(settings, 3 * k)
        store_phasors(shifted, k, real + old[0], imag + old[1])
        store_phasors(shifts, k, delta * real, delta * imag)
        store_phasors(new, first + k, delta * real, delta * imag)
    for k in range(count):
        real, imag = complex_row(switching.admittance, k, shifts)
        through = complex_row(switching.admittance, k, shifted)
        gamma = load(settings, 3 * k + 1), load(settings, 3 * k + 2)
        real += gamma[0] * through[0] - gamma[1] * through[1]
        imag += gamma[0] * through[1] + gamma[1] * through[0]
        store_phasors(new, first + count + k, real, imag)
        add_phasors(new, switching.conductors[k].slot, -real, -imag)
