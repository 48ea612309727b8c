"""Each node's indices and surrogate error, as the map and its panel show them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.grid.feeder import Feeder
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.dominance import Dominance, dominance
from appf_uq.report.drawing.places import locate
from appf_uq.surrogates import Sensitivity, Surrogate

_INPUTS_KEPT = 4
_SHARES_OF_VARIANCE = ("sobol", "fast", "shapley")


def trusted_dominance(feeder: Feeder, indices: pd.DataFrame, trusted: pd.Series) -> Dominance:
    """With a last class for the buses that have a node which is not trusted."""
    sound = trusted.reindex(indices.index, fill_value=True).to_numpy(dtype=bool)
    found = dominance(feeder, indices.mul(sound, axis=0))
    bus, counts = locate(feeder, indices.index[~sound])
    if not counts.any():
        return found
    bus_class = found.bus_class.copy()
    bus_class[bus[counts]] = len(found.labels)
    labels, colours = [*found.labels, "Not trusted"], [*found.colours, palette.NOT_TRUSTED]
    return replace(found, labels=labels, colours=colours, bus_class=bus_class)


def index_data(feeder: Feeder, found: Sensitivity) -> dict[str, Any]:
    """Each node's strongest inputs, in flat lists of whole numbers to keep the page small."""
    rows, nodes = _nodes(feeder, found.main.index)
    main = np.nan_to_num(found.main.to_numpy(dtype=float)[rows])
    largest = np.argsort(-main, axis=1, kind="stable")[:, :_INPUTS_KEPT]
    used, numbers = np.unique(largest, return_inverse=True)
    # Morris's effects are in the output's unit, and every other index is of the order of one.
    decimals = 3 - int(np.log10(main.max(initial=0) or 1) // 1) * (found.method == "morris")

    def steps(table: pd.DataFrame) -> list[int]:
        kept = np.take_along_axis(table.to_numpy(dtype=float)[rows], largest, axis=1)
        kept = kept.clip(0, 1) if found.method in _SHARES_OF_VARIANCE else kept
        return np.rint(np.nan_to_num(kept) * 10.0**decimals).astype(int).ravel().tolist()

    names = list(found.tables)[: 2 if "first" in found.tables else 1]
    margins = {name: steps(found.margins[name]) for name in names}
    return {
        **nodes,
        "method": found.method,
        "ofVariance": found.method in _SHARES_OF_VARIANCE,
        "decimals": decimals,
        "inputCount": main.shape[1],
        "inputs": list(map(str, found.main.columns[used])),
        "kept": largest.shape[1],
        "largest": numbers.ravel().tolist(),
        "values": {name: steps(found.tables[name]) for name in names},
        "margins": {name: each for name, each in margins.items() if any(each)},
        "missed": _two_digits(found.unexplained[rows]),
        "constant": np.flatnonzero(found.constant[rows]).tolist(),
        "untrusted": np.flatnonzero(~found.trusted[rows]).tolist(),
    }


def error_data(feeder: Feeder, surrogate: Surrogate, trusted: pd.Series) -> dict[str, Any]:
    rows, nodes = _nodes(feeder, surrogate.error.index)
    return {
        **nodes,
        "rms": _two_digits(surrogate.error[rows]),
        "max": _two_digits(surrogate.max_error[rows]),
        "untrusted": np.flatnonzero(~trusted[rows]).tolist(),
    }


def _nodes(feeder: Feeder, names: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """Which of them are live phases, and of those the bus and the rest of the name."""
    bus, rows = locate(feeder, names)
    buses = feeder.topology.buses
    wires = [name[len(buses[k]) + 1 :] for name, k in zip(names[rows], bus[rows], strict=True)]
    return rows, {"bus": bus[rows].tolist(), "wire": wires}


def _two_digits(values: pd.Series) -> list[float | None]:
    return [float(f"{value:.2g}") if np.isfinite(value) else None for value in values]
