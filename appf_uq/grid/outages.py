"""Elements out of service, and the nodes that lose their supply with them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted
from appf_uq.grid.topology import components

_TRACE = 1e-12
"""What a bank that is out keeps of its admittance, so that its steps stay multiples of another."""


class Supply:
    """Which nodes the sources reach, through elements or devices."""

    def __init__(self, feeder: Feeder) -> None:
        elements, entries = feeder.elements, feeder.elements.primitive_s.tocoo()
        ends = elements.conductor_node[np.column_stack([entries.row, entries.col])]
        links = np.column_stack([elements.conductor_element[entries.row], ends])
        ports = np.sort(feeder.devices.port_nodes, axis=1)
        links = np.vstack([links, np.column_stack([np.full(len(ports), -1), ports])])
        # The star point of an open bank comes to life when the bank closes.
        for bank in feeder.capacitors:
            nodes = elements.conductor_node[slice(*elements.conductor_start[bank.element :][:2])]
            own = np.sort(nodes[np.argwhere(bank.admittance_s[-1])], axis=1)
            links = np.vstack([links, np.column_stack([np.full(len(own), bank.element), own])])
        self._links = np.unique(links[(links[:, 1] >= 0) & (links[:, 1] < links[:, 2])], axis=0)
        fed = np.concatenate([source.nodes for source in feeder.sources])
        self._fed, self.feeder = fed[fed >= 0], feeder

    def live_without(self, elements: Collection[int]) -> NDArray[np.bool_]:
        kept = ~np.isin(self._links[:, 0], list(elements))
        part = components(self._links[kept, 1:], len(self.feeder.live))
        return self.feeder.live & np.isin(part, part[self._fed])


def without(feeder: Feeder, names: Collection[str], supply: Supply | None = None) -> Feeder:
    """The feeder with these elements and devices open. Every table of its solutions keeps its
    columns, so it keeps its topology, and its base case is only near a solution.
    """
    elements, devices = feeder.elements, feeder.devices
    out = [k for k, name in enumerate(elements.names) if name in names]
    live = (supply or Supply(feeder)).live_without(out)
    kept = sparse.diags_array(1.0 - np.isin(elements.conductor_element, out))
    matrices = {
        name: sparse.csr_array(kept @ matrix)
        for name in ("primitive_s", "shunt_s")
        if (matrix := getattr(elements, name)) is not None
    }
    is_out = np.array([name in names for name in devices.names], bool)[devices.port_device]
    statements = [
        f"Open {quoted(elements.names[k])} {end}" for k in out for end in _ends(feeder, k)
    ]
    statements += [f"Disable {quoted(name)}" for name in devices.names if name in names]
    changed = replace(
        feeder,
        live=live,
        elements=replace(elements, **matrices),  # type: ignore[arg-type]
        devices=replace(devices, port_nodes=np.where(is_out[:, None], -1, devices.port_nodes)),
        regulators=tuple(
            replace(tap, scaled_admittance_s=tap.scaled_admittance_s * (tap.element not in out))
            for tap in feeder.regulators
        ),
        capacitors=tuple(
            replace(bank, admittance_s=bank.admittance_s * _TRACE) if bank.element in out else bank
            for bank in feeder.capacitors
        ),
        snapshot_script=feeder.snapshot_script + "\n".join([*statements, ""]),
    )
    vars(changed)["topology"] = feeder.topology
    return changed


def _ends(feeder: Feeder, element: int) -> range:
    last = feeder.elements.conductor_start[element + 1] - 1
    return range(1, feeder.elements.conductor_terminal[last] + 1)
