"""The feeder as the script needs it for the map and the search."""

from typing import Any

import numpy as np

from appf_uq.grid.feeder import Feeder
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.bus_layout import lay_out, source_buses
from appf_uq.report.drawing.places import element_buses
from appf_uq.report.drawing.profile import bus_positions
from appf_uq.report.pages.blocks import flags, numbers


def network_data(feeder: Feeder) -> dict[str, Any]:
    topology, layout, at = feeder.topology, lay_out(feeder), element_buses(feeder)
    positions, position_label = bus_positions(feeder)
    count = len(topology.buses)
    base_v = np.zeros(count)
    np.maximum.at(base_v, topology.node_bus, feeder.base_v)
    names = feeder.elements.names
    capacitors = [k for k, name in enumerate(names) if name.startswith("capacitor.")]
    controls = dict(zip(feeder.control_names, feeder.controls, strict=True))
    return {
        "balanced": feeder.is_balanced,
        "palette": {name: colour for name, colour in vars(palette).items() if name.isupper()},
        "buses": {
            "name": topology.buses,
            "x": numbers(layout.xy[:, 0], 6),
            "y": numbers(layout.xy[:, 1], 6),
            "position": numbers(positions, 4),
            "km": numbers(topology.distance_km * feeder.has_lengths, 3),
            "kv": numbers(base_v * np.sqrt(feeder.phases_per_node) / 1000, 4),
            "live": flags(np.bincount(topology.node_bus, feeder.live, count) > 0),
        },
        "elements": {"name": names, "bus": at.tolist()},
        "devices": _devices(
            feeder,
            {names[k]: int(at[k]) for k in capacitors}
            | {name: int(at[control.element]) for name, control in controls.items()},
        ),
        "edges": {
            "from": layout.edges[:, 0].tolist(),
            "to": layout.edges[:, 1].tolist(),
            "closed": flags(layout.closed),
            "elbow": flags(layout.elbow),
            "element": topology.edge_element.tolist(),
        },
        "symbols": {
            "Source": source_buses(feeder),
            "Regulator": sorted({int(at[control.element]) for control in feeder.regulators}),
            "Capacitor": sorted(set(at[capacitors].tolist()) - {-1}),
        },
        "layoutNote": layout.note,
        "positionLabel": position_label,
    }


def _devices(feeder: Feeder, others: dict[str, int]) -> dict[str, Any]:
    """Each one's bus, or -1 if it is connected nowhere, and the wires that it is on."""
    devices, topology = feeder.devices, feeder.topology
    buses, wires = [], []
    for ports in np.split(devices.port_nodes, devices.port_start[1:-1])[: len(devices.names)]:
        nodes = sorted({node for node in ports.ravel().tolist() if node >= 0})
        buses.append(int(topology.node_bus[nodes[-1]]) if nodes else -1)
        wires.append(".".join(feeder.nodes[node].rpartition(".")[2] for node in nodes))
    return {"name": [*devices.names, *others], "bus": [*buses, *others.values()], "wires": wires}
