"""Synthetic radial feeders of any size, made of what every power flow tool can model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_NODES = 100_000

_KV = 12.47
_DEMAND_KW = 6000.0
_KVAR_PER_KW = 0.33
_WORST_DROP_PU = 0.04
_SOURCE_PU = 1.03
_SHORT_CIRCUIT_MVA = 300.0
_R_OVER_X = 0.1


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Three-phase buses ``b0`` (the source) onwards at 60 Hz. Line k runs to bus k + 1."""

    script: str
    """For OpenDSS. Its nodes are in the order of the buses, and its loads in that below."""
    line_to_line_v: float
    source_voltage_pu: float
    source_short_circuit_mva: float
    source_r_over_x: float
    """The source has the same impedance in every sequence."""
    line_from_bus: NDArray[np.intp]
    line_z1_ohm: NDArray[np.complex128]
    line_z0_ohm: NDArray[np.complex128]
    """The lines have no capacitance."""
    load_bus: NDArray[np.intp]
    load_phase: NDArray[np.intp]
    """From 0. Each load takes constant power between one phase and ground."""
    load_kw: NDArray[np.float64]
    load_kvar: NDArray[np.float64]


def radial_grid(nodes: int, *, loads: int | None = None, rng: Any = 0) -> RadialGrid:
    """A feeder of ``nodes``, rounded down to whole buses, with about 4% of drop at any size.

    By default a third of the nodes have a load.
    """
    if not 6 <= nodes <= MAX_NODES:
        raise ValueError(f"A radial grid has from 6 to {MAX_NODES:,} nodes, not {nodes:,}.")
    rng, lines = np.random.default_rng(rng), nodes // 3 - 1
    loads = lines if loads is None else loads
    if not 1 <= loads <= 3 * lines:
        raise ValueError(f"{nodes:,} nodes take from 1 to {3 * lines:,} loads, not {loads:,}.")
    # Most lines extend the one before; the others start a lateral at any earlier bus.
    latest = np.arange(lines)
    from_bus = np.where(rng.random(lines) < 0.85, latest, rng.integers(0, latest + 1))
    load_bus, load_phase = np.divmod(3 + np.sort(rng.choice(3 * lines, loads, replace=False)), 3)
    kw = rng.uniform(0.5, 1.5, loads)
    kw *= _DEMAND_KW / kw.sum()
    kvar = kw * _KVAR_PER_KW * rng.uniform(0.7, 1.3, loads)

    demand_va = np.zeros((lines + 1, 3), complex)
    demand_va[load_bus, load_phase] = 1000 * (kw + 1j * kvar)
    z1_ohm = _impedances(from_bus, demand_va, rng)
    z0_ohm = 2.5 * z1_ohm

    x_ohm = _KV**2 / _SHORT_CIRCUIT_MVA / math.hypot(1, _R_OVER_X)
    source_z = f"[{_R_OVER_X * x_ohm} {x_ohm}]"
    script = [
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.radial_{3 * lines + 3} bus1=b0 basekV={_KV} pu={_SOURCE_PU} "
        f"Z1={source_z} Z2={source_z} Z0={source_z}",
    ]
    for k, (bus, z1, z0) in enumerate(zip(from_bus, z1_ohm.tolist(), z0_ohm.tolist(), strict=True)):
        script.append(
            f"New Line.l{k} bus1=b{bus} bus2=b{k + 1} length=1 "
            f"r1={z1.real} x1={z1.imag} r0={z0.real} x0={z0.imag} c1=0 c0=0"
        )
    for k in range(loads):
        script.append(
            f"New Load.p{k} phases=1 bus1=b{load_bus[k]}.{load_phase[k] + 1} "
            f"kV={_KV / math.sqrt(3):.6f} kW={kw[k]} kvar={kvar[k]} vminpu=0.6 vmaxpu=1.4"
        )
    script += [f"Set VoltageBases=[{_KV}]", "CalcVoltageBases", ""]
    return RadialGrid(
        script="\n".join(script),
        line_to_line_v=1000 * _KV,
        source_voltage_pu=_SOURCE_PU,
        source_short_circuit_mva=_SHORT_CIRCUIT_MVA,
        source_r_over_x=_R_OVER_X,
        line_from_bus=from_bus,
        line_z1_ohm=z1_ohm,
        line_z0_ohm=z0_ohm,
        load_bus=load_bus,
        load_phase=load_phase,
        load_kw=kw,
        load_kvar=kvar,
    )


def _impedances(
    from_bus: NDArray[np.intp], demand_va: NDArray[np.complex128], rng: np.random.Generator
) -> NDArray[np.complex128]:
    """Thicker wire where more flows, all scaled so that the worst linear drop is the one wanted."""
    flow_va = demand_va.copy()
    for k in reversed(range(len(from_bus))):
        flow_va[from_bus[k]] += flow_va[k + 1]
    heaviest_va = np.take_along_axis(flow_va, abs(flow_va).argmax(axis=1)[:, None], 1)[1:, 0]
    share = np.maximum(abs(heaviest_va) / abs(heaviest_va).max(), 0.02)
    z_ohm = rng.uniform(0.5, 1.5, len(from_bus)) * (0.2 / np.sqrt(share) + 0.4j)
    step_pu = (z_ohm * heaviest_va.conj()).real / ((1000 * _KV) ** 2 / 3)
    drop_pu = np.zeros(len(flow_va))
    for k, bus in enumerate(from_bus):
        drop_pu[k + 1] = drop_pu[bus] + step_pu[k]
    return z_ohm * _WORST_DROP_PU / drop_pu.max()
