"""Grounds nodes that no source reaches, which can make OpenDSS's matrix singular.

OpenDSS does not report that. It leaves stray memory as the voltages, and may call them converged.
"""

import numpy as np
from numpy.typing import NDArray

from appf_uq.grid.script_syntax import quoted
from appf_uq.opendss.binding import Engine, Item
from appf_uq.opendss.reading.network import ISLAND_TIE, Nodes, live_nodes, read_elements

_PLAUSIBLE_V = (1e-9, 1e7)


def may_be_singular(engine: Engine) -> bool:
    """A quick test after a solution, which spares most circuits the search for islands."""
    # An InvControl gives its first inverter's bus as many nodes as its last inverter has phases.
    if engine.enabled("invcontrol"):
        return True
    volts = abs(engine.voltages()[1:])
    return not np.all((_PLAUSIBLE_V[0] < volts) & (volts < _PLAUSIBLE_V[1]))


def island_ties(engine: Engine, label: str = "") -> dict[str, str]:
    """By its name, the statement of a tie for each dead node."""
    nodes, is_dead = dead_nodes(engine)
    ties = {}
    for k in np.flatnonzero(is_dead):
        name = f"{ISLAND_TIE}{label}{k}"
        while engine.has(*name.split(".")):  # A script that is read again has ties of its own.
            name += "_again"
        ties[name] = f"New {name} phases=1 bus1={quoted(nodes.names[k])} R=1 X=0"
    return ties


def present_ties(engine: Engine) -> list[Item]:
    return [item for item in engine.enabled("reactor") if item.name.startswith(ISLAND_TIE)]


def stranded_generators(engine: Engine) -> list[Item]:
    nodes, is_dead = dead_nodes(engine)
    is_dead = np.append(is_dead, False)
    return [item for item in engine.enabled("generator") if is_dead[nodes.of(item)[0]]]


def dead_nodes(engine: Engine) -> tuple[Nodes, NDArray[np.bool_]]:
    nodes = Nodes(engine)
    return nodes, ~live_nodes(engine, nodes, read_elements(engine, nodes))
