"""A result's voltages as points along the feeder, for the figure and the page alike."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.grid.feeder import Feeder
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.report.drawing.palette import SERIES

QUANTILES = (0.01, 0.5, 0.99)
_LOW_VOLTAGE_V = 1000.0
_LEAST_PRIMARY_SHARE = 0.1


def voltage_points(result: ExplainedRun, *, details: bool = False) -> pd.DataFrame:
    """The statistics of the voltages that customers see, by name: nodes, then pairs of nodes.

    Added columns: ``row`` in the voltage table continued by the line-to-line table, ``bus`` as an
    index, ``series`` as a key of ``SERIES``, and ``upstream``, the point before on the same wire,
    or the point itself.
    """
    feeder, topology = result.feeder, result.feeder.topology
    nodes, pairs = (
        result.statistics(of, quantiles=QUANTILES, details=details)
        for of in ("voltage", "line_to_line")
    )
    table = pd.concat([nodes, pairs]) if len(pairs) else nodes
    first_nodes = nodes.index.tolist() + [pair.rpartition(".")[0] for pair in pairs.index]
    node = pd.Index(feeder.nodes).get_indexer(pd.Index(first_nodes))
    is_pair = np.arange(len(table)) >= len(nodes)
    row = np.flatnonzero(is_pair | topology.to_earth[node])
    table, node = table.iloc[row], node[row]

    bus = topology.node_bus[node]
    named = zip(table.index.tolist(), bus.tolist(), strict=True)
    wires = [name[len(topology.buses[at]) + 1 :] for name, at in named]
    levels = feeder.base_v[node].round().tolist()
    index = {key: k for k, key in enumerate(zip(bus.tolist(), wires, levels, strict=True))}
    before = zip(topology.parent[bus].tolist(), wires, levels, strict=True)
    upstream = np.array([index.get(key, k) for k, key in enumerate(before)], dtype=np.intp)

    is_phase = dict(zip(feeder.nodes, topology.is_phase.tolist(), strict=True))
    wires = [  # A phase against its neutral is that phase.
        wire
        if is_phase.get(f"{topology.buses[at]}.{wire.rpartition('.')[2]}")
        else wire.split(".")[0]
        for wire, at in zip(wires, bus.tolist(), strict=True)
    ]
    series = [f"Phase{'s' * ('.' in wire)} {wire.replace('.', '-')}" for wire in wires]
    series = [name if name in SERIES else "Other" for name in series]
    # The legs of a service are numbered 1 and 2 whatever phase feeds them.
    low = feeder.base_v < _LOW_VOLTAGE_V
    is_service = low[node] & (np.mean(~low) > _LEAST_PRIMARY_SHARE)
    names = "Buses" if feeder.is_balanced else np.where(is_service, "Secondary", series)
    return table.assign(row=row, bus=bus, upstream=upstream, series=names)


def usual_band(study: FeederModel) -> tuple[float | None, float | None]:
    """The voltage limits, or of a case's own those that most buses have."""
    limits = study.limits
    bands = limits.by_node(study.feeder)
    low, high = (
        float(pd.Series(bands[:, side]).mode()[0]) if own else (limits.low_pu, limits.high_pu)[side]
        for side, own in enumerate((limits.low_from_case, limits.high_from_case))
    )
    return low, high


def own_bands(study: FeederModel) -> NDArray[np.float64] | None:
    """``Limits.by_node``, where a case's buses differ in them."""
    limits = study.limits
    bands = limits.by_node(study.feeder)
    differ = (limits.low_from_case or limits.high_from_case) and np.any(bands != bands[0])
    return bands if differ else None


def bus_positions(feeder: Feeder) -> tuple[NDArray[np.float64], str]:
    """How far each bus is from the source, and the label of that axis."""
    topology = feeder.topology
    if feeder.has_lengths and np.any(topology.distance_km > 0):
        return topology.distance_km, "Distance from the source (km)"
    steps, above = (topology.parent >= 0).astype(float), topology.parent.copy()
    while np.any(climbing := above >= 0):
        steps[climbing] += steps[above[climbing]]
        above[climbing] = above[above[climbing]]
    return steps, "Branches from the source"
