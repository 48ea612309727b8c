"""One sweep, x ↦ M⁻¹·(currents at x), and the Newton step that a Neumann series makes of it.

The state x is the deviation from the anchor. Its slots are: the core's nodes, the switched
conductors' currents, ground, the responders' outputs, the currents of varied impedances, and last
the nodes outside the core.
"""

from typing import NamedTuple

from appf_uq.engine.kernels.impedances import Varied, compensate
from appf_uq.engine.kernels.inverters import Responders, respond
from appf_uq.engine.kernels.ports import PORT_KINDS, Ports, inject_ports
from appf_uq.engine.kernels.rows import Backward, Rows, Substitution, find_voltages, pass_currents
from appf_uq.engine.kernels.switching import Switching, Top, solve_top
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    add_phasors,
    load,
    load_phasors,
    maximum,
    splat,
    sqrt,
    store,
    store_phasors,
    where,
)

_PROBE_PU = 1e-6


class Circuit(NamedTuple):
    ports: Ports
    responders: Responders
    switching: Switching
    varied: Varied | None
    """Only in double precision."""
    sources: Rows
    """Per source node, the current for each unit of a drive row."""
    source_slots: Array
    forward: Substitution
    backward: Backward
    chunks: Array
    """For each chunk of the core and the end: its first port of each kind, and its first row."""


class Sample(NamedTuple):
    """What a sweep needs to know of the tile's samples."""

    drive: Array
    held: Array
    top: Top


@step
def start_sweep(circuit: Circuit, sample: Sample, state: Array, share: Lanes, new: Array) -> None:
    """All but the back-substitution, into zeros. ``share`` is how far the responders move."""
    respond(circuit.responders, state, share, sample.drive, new)
    sources = circuit.sources
    for row in range(len(circuit.source_slots)):
        for k in range(sources.start[row], sources.start[row + 1]):
            change = load(sample.drive, sources.source[k])
            real, imag = sources.weight[2 * k] * change, sources.weight[2 * k + 1] * change
            add_phasors(new, circuit.source_slots[row], real, imag)
    compensate(circuit.varied, state, sample.drive, sample.top.settings, new)
    store_phasors(new, circuit.ports.ground, 0.0, 0.0)
    for chunk in range(len(circuit.chunks) - 1):
        first, end = circuit.chunks[chunk], circuit.chunks[chunk + 1]
        for kind in range(PORT_KINDS):
            span = first[kind], end[kind]
            inject_ports(circuit.ports, *span, state, sample.drive, sample.held, new)
        pass_currents(circuit.forward, first[PORT_KINDS], end[PORT_KINDS], new)
    solve_top(circuit.switching, sample.top, new)


@inline
def sweep(circuit: Circuit, sample: Sample, state: Array, share: Lanes, new: Array) -> None:
    start_sweep(circuit, sample, state, share, new)
    find_voltages(circuit.backward, new)


@step
def clear(tile: Array) -> None:
    for row in range(len(tile)):
        store(tile, row, 0.0)


@step
def largest_phasor(tile: Array, slots: int) -> Lanes:
    largest = splat(tile, 1e-60)
    for slot in range(slots):
        real, imag = load_phasors(tile, slot)
        largest = maximum(largest, real * real + imag * imag)
    return sqrt(largest)


@step
def neumann_step(
    circuit: Circuit,
    sample: Sample,
    state: Array,
    share: Lanes,
    order: int,
    refresh: Lanes,
    buffers: Array,
    new: Array,
) -> Lanes:
    """Put the next Newton iterate into ``new``, and return the spectral radius of the series.

    With M = Y, the sweep's derivative is z ↦ -Y⁻¹·D·z in the paper's terms, and the Newton step is
    the sum of its powers applied to the first term. The derivative is taken as a difference, so
    that it covers every device law, tap and inverter. D is moved to the present state in the lanes
    marked in ``refresh``: all for Newton, and only at the first step for quasi-Newton.
    """
    point, image, term, probe = buffers[0], buffers[1], buffers[2], buffers[3]
    nodes = circuit.switching.first_slot
    sweep(circuit, sample, state, share, new)
    for row in range(len(new)):
        store(point, row, where(refresh > 0.0, load(state, row), load(point, row)))
        store(image, row, where(refresh > 0.0, load(new, row), load(image, row)))
        store(term, row, load(new, row) - load(state, row))
    size = before = two_before = largest_phasor(term, nodes)
    for _ in range(order):
        scale = _PROBE_PU / maximum(1e-14, size)
        for row in range(len(new)):
            store(probe, row, load(point, row) + scale * load(term, row))
            store(term, row, 0.0)
        sweep(circuit, sample, probe, share, term)
        inverse = 1.0 / scale
        for row in range(len(new)):
            value = (load(term, row) - load(image, row)) * inverse
            store(term, row, value)
            store(new, row, load(new, row) + value)
        two_before, before, size = before, size, largest_phasor(term, nodes)
    # The eigenvalues come in ± pairs, so only the growth over two terms shows the radius.
    return where(two_before > 1e-11, sqrt(size / two_before), 0.0) * (order > 1)
