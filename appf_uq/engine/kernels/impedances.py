"""The compensation currents of varied impedances on a tile. ``circuit.impedances`` defines them.

A sweep takes c = (1 - f)·(I + c), which has the same solution. The loads decide the whole current
I + c of a radial branch, so this settles at once, however far f is from 1.
"""

from typing import NamedTuple

from appf_uq.engine.kernels.output_writing import Affine, evaluate
from appf_uq.jit.kernel import step
from appf_uq.jit.lanes import (
    Array,
    add_phasors,
    load,
    load_phasors,
    splat,
    store_phasors,
)


class Varied(NamedTuple):
    """A row for each conductor of an element whose impedance varies."""

    series: Affine
    shunt: Affine
    node_slots: Array
    factor_rows: Array
    tapped: Array
    """Its place among the switched conductors, or -1."""
    first_slot: int


@step
def compensate(
    varied: Varied | None, state: Array, drive: Array, settings: Array, new: Array
) -> None:
    """``settings`` are those of ``switching.Top``."""
    if varied is None:
        return
    for k in range(len(varied.node_slots)):
        real, imag = evaluate(varied.series, k, state)
        if varied.tapped[k] >= 0:
            delta = splat(state, load(settings[0], 3 * varied.tapped[k]))
            shunt, growth = evaluate(varied.shunt, k, state), delta * (2.0 + delta)
            real, imag = real - growth * shunt[0], imag - growth * shunt[1]
        before = load_phasors(state, varied.first_slot + k)
        share = 1.0 - load(drive, varied.factor_rows[k])
        real, imag = share * (real + before[0]), share * (imag + before[1])
        store_phasors(new, varied.first_slot + k, real, imag)
        add_phasors(new, varied.node_slots[k], -real, -imag)
