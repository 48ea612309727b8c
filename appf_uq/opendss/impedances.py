"""Factors on the series impedance of lines and transformers, and the part that they leave alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.elements import Elements
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import WHOLE_MATRIX, Engine, Item, loaded_engine
from appf_uq.opendss.position_commands import position_commands
from appf_uq.opendss.scripts.stored_script import screened

_PROBE_FACTOR = 2.0**20
"""Large, to lift a tiny shunt above round-off. A power of two scales without any of its own."""
_OPEN_PROBE_FACTOR = 2.0
"""An open conductor puts shunts in series with the impedance, which must stay the smaller."""


@dataclass(frozen=True, eq=False)
class SeriesImpedance:
    """A line's or a transformer's, as the properties that a factor scales."""

    edit: str
    """The start of the statement, with whatever else the properties need."""
    properties: Mapping[str, NDArray[np.floating[Any]]]

    def command(self, factor: float) -> str:
        """It states the whole impedance, so it does not depend on earlier factors."""
        written = (f"{key}={_written(factor * values)}" for key, values in self.properties.items())
        return " ".join([self.edit, *written])


def series_impedances(
    engine: Engine, names: Sequence[str], lengths: Sequence[float] | None = None
) -> list[SeriesImpedance]:
    """Of the lines and transformers ``names``, as ``engine`` has them now.

    A line's matrices are per unit of its entry of ``lengths``, which is 1 by default.
    """
    items = [engine.find(name) for name in names]
    lines = [item for item in items if item.kind == "line"]
    opened = [place for line in lines for place in _open_conductors(line)]
    if lines:
        engine.run_all(f"Close {place}" for place in opened)
        engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
    hertz = engine.Solution_Get_Frequency()
    found = [
        _of_line(item, hertz, length) if item.kind == "line" else _of_windings(item)
        for item, length in zip(items, lengths or [1.0] * len(items), strict=True)
    ]
    engine.run_all(f"Open {place}" for place in opened)
    return found


def shunt_admittance(feeder: Feeder, elements: Sequence[int]) -> sparse.csr_array:
    """The part of these elements' ``primitive_s`` that does not scale with their impedance.

    A factor f turns a primitive into ``shunt + (primitive - shunt) / f``. With an open conductor,
    that holds to first order in the shunt.
    """
    table, wanted = feeder.elements, sorted({int(k) for k in elements})
    windings = [k for k in wanted if table.names[k].startswith("transformer.")]
    shunt = _line_shunts(table, sorted(set(wanted) - set(windings)))
    return sparse.csr_array(shunt + _transformer_shunts(feeder, windings)) if windings else shunt


def _line_shunts(table: Elements, lines: list[int]) -> sparse.csr_array:
    """The block between a line's terminals is series admittance alone."""
    owner, entries = table.conductor_element, table.primitive_s.tocoo()
    near, half = np.arange(len(owner)), np.diff(table.conductor_start)[owner] // 2
    own = np.isin(owner, lines)
    far = near + own * np.where(table.conductor_terminal == 1, half, -half)
    row, column = entries.row, entries.col
    closed = np.zeros(len(owner), bool)
    closed[row[column == far[row]]] = True
    is_series = table.conductor_terminal[row] != table.conductor_terminal[column]
    is_series &= closed[row] & closed[column]
    # Moved onto its own terminal's block, a series entry cancels its opposite there.
    column, kept = np.where(is_series, far[column], column), own[row]
    shunt = sparse.csr_array((entries.data[kept], (row[kept], column[kept])), shape=entries.shape)
    shunt.eliminate_zeros()
    return shunt


def _transformer_shunts(feeder: Feeder, transformers: list[int]) -> sparse.csr_array:
    """From OpenDSS's primitives at two factors."""
    table = feeder.elements
    names = [table.names[k] for k in transformers]
    with loaded_engine(screened(feeder).snapshot_script) as engine:
        engine.run_all(position_commands(feeder, feeder.base_positions.tolist()))
        items, impedances = list(map(engine.find, names)), series_impedances(engine, names)

        def primitives_s(factors: list[float]) -> list[NDArray[np.complex128]]:
            engine.run_all(map(SeriesImpedance.command, impedances, factors))
            engine.Solution_BuildYMatrix(WHOLE_MATRIX, True)
            return [item.primitive_s() for item in items]

        probes = [_OPEN_PROBE_FACTOR if _open_conductors(i) else _PROBE_FACTOR for i in items]
        found = zip(probes, primitives_s([1.0] * len(items)), primitives_s(probes), strict=True)
    blocks = sparse.block_diag([(f * scaled - base) / (f - 1) for f, base, scaled in found], "coo")
    own = np.flatnonzero(np.isin(table.conductor_element, transformers))
    places = (own[blocks.row], own[blocks.col])
    return sparse.csr_array((blocks.data, places), shape=table.primitive_s.shape)


def _of_line(line: Item, hertz: float, length: float) -> SeriesImpedance:
    """As matrices from its primitive, which has settled units, geometry and frequency."""
    primitive, count = line.primitive_s(), line.conductors
    own, between = primitive[:count, :count], primitive[:count, count:]
    ohms = np.linalg.inv(-between) / length
    nanofarads = (own + between).imag * 1e9 / (np.pi * hertz) / length
    edit = f"Edit {quoted(line.name)} BaseFreq={hertz!r} length={length!r}"
    matrices = {"Rmatrix": ohms.real, "Xmatrix": ohms.imag}
    return SeriesImpedance(f"{edit} Cmatrix={_written(nanofarads)}", matrices)


def _of_windings(transformer: Item) -> SeriesImpedance:
    properties = {key: transformer.numbers(key.lower()) for key in ("%Rs", "XSCArray")}
    return SeriesImpedance(f"Edit {quoted(transformer.name)}", properties)


def _open_conductors(item: Item) -> list[str]:
    """Each as ``Open`` and ``Close`` name it."""
    terminals = 2 if item.kind == "line" else item.integer("windings")
    return [
        f"{quoted(item.name)} {terminal} {conductor}"
        for terminal in range(1, terminals + 1)
        for conductor in range(1, item.conductors + 1)
        if item.is_open(conductor, terminal)
    ]


def _written(values: NDArray[np.floating[Any]]) -> str:
    """A list, or the lower triangle of a matrix."""
    rows = values.tolist()
    rows = [rows] if values.ndim == 1 else [row[: k + 1] for k, row in enumerate(rows)]
    return f"[{' | '.join(' '.join(map(repr, row)) for row in rows)}]"
