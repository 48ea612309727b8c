"""Grounds nodes that no source reaches, which can make OpenDSS's matrix singular.

OpenDSS does not report that. It leaves stray memory as the voltages, and may call them converged.
"""

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import Engine
from appf_uq.opendss.reading.network import ISLAND_TIE, Nodes, live_nodes, read_elements

_PLAUSIBLE_V = (1e-9, 1e7)


def may_be_singular(engine: Engine) -> bool:
    """A quick test after a solution, which spares most circuits the search for islands."""
    # An InvControl gives its first inverter's bus as many nodes as its last inverter has phases.
    if engine.enabled("invcontrol"):
        return True
    volts = abs(engine.voltages()[1:])
    return not np.all((_PLAUSIBLE_V[0] < volts) & (volts < _PLAUSIBLE_V[1]))


def island_ties(engine: Engine) -> list[str]:
    """Statements that let OpenDSS solve the circuit as it stands."""
    nodes, is_dead = dead_nodes(engine)
    ties = [_tie(str(k), nodes.names[k]) for k in np.flatnonzero(is_dead)]
    # Some models divide by their voltage, however low.
    is_dead = np.append(is_dead, False)
    stranded = [item for item in engine.enabled("generator") if is_dead[nodes.of(item)[0]]]
    return ties + [f"Edit {quoted(item.name)} model=1" for item in stranded]


def with_islands_tied(engine: Engine, statement: str, label: str) -> list[str]:
    """``statement`` between ties and their removal, since the script may yet connect an island."""
    nodes, is_dead = dead_nodes(engine)
    tied = {f"{label}_{k}": nodes.names[k] for k in np.flatnonzero(is_dead)}
    removals = [f"Disable {ISLAND_TIE}{name}" for name in tied]
    return [*(_tie(*entry) for entry in tied.items()), statement, *removals] if tied else []


def dead_nodes(engine: Engine) -> tuple[Nodes, NDArray[np.bool_]]:
    nodes = Nodes(engine)
    return nodes, ~live_nodes(engine, nodes, read_elements(engine, nodes))


def _tie(name: str, node: str) -> str:
    return f"New {ISLAND_TIE}{name} phases=1 bus1={quoted(node)} R=1 X=0"
