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


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Three-phase buses ``b0`` (the source) onwards at 60 Hz. Line k runs to bus k + 1."""

    line_to_line_v = 1000 * _KV
    source_voltage_pu = 1.03
    source_short_circuit_mva = 300.0
    source_r_over_x = 0.1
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

    @property
    def script(self) -> str:
        """For OpenDSS. Its nodes are in the order of the buses, and its loads in that above."""
        x_ohm = _KV**2 / self.source_short_circuit_mva / math.hypot(1, self.source_r_over_x)
        source_z = f"[{self.source_r_over_x * x_ohm} {x_ohm}]"
        script = [
            "Clear",
            "Set DefaultBaseFrequency=60",
            f"New Circuit.radial_{3 * len(self.line_from_bus) + 3} bus1=b0 basekV={_KV} "
            f"pu={self.source_voltage_pu} Z1={source_z} Z2={source_z} Z0={source_z}",
        ]
        lines = zip(self.line_from_bus, self.line_z1_ohm, self.line_z0_ohm, strict=True)
        for k, (bus, z1, z0) in enumerate(lines):
            script.append(
                f"New Line.l{k} bus1=b{bus} bus2=b{k + 1} length=1 "
                f"r1={z1.real} x1={z1.imag} r0={z0.real} x0={z0.imag} c1=0 c0=0"
            )
        loads = zip(self.load_bus, self.load_phase, self.load_kw, self.load_kvar, strict=True)
        for k, (bus, phase, kw, kvar) in enumerate(loads):
            script.append(
                f"New Load.p{k} phases=1 bus1=b{bus}.{phase + 1} "
                f"kV={_KV / math.sqrt(3):.6f} kW={kw} kvar={kvar} vminpu=0.6 vmaxpu=1.4"
            )
        return "\n".join([*script, f"Set VoltageBases=[{_KV}]", "CalcVoltageBases", ""])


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
    return RadialGrid(from_bus, z1_ohm, 2.5 * z1_ohm, load_bus, load_phase, kw, kvar)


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
