"""A run's tables as the variables of one labelled dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.questions.risk.run import Run

Variables = dict[str, tuple[tuple[str, ...], NDArray[Any], dict[str, str]]]

NODE_LABELS = ("bus", "phase", "distance_km")


def variables(result: Run) -> Variables:
    """Dimensions, values and attributes by name, as xarray and NetCDF take them."""
    found: Variables = {}

    def add(name: str, dimensions: tuple[str, ...], values: Any, unit: str = "") -> None:
        array = np.asarray(values)
        array = array.astype(str) if array.dtype == object else array
        suffix = name.rpartition("_")[2]
        unit = unit or {"pu": "pu", "kw": "kW", "kvar": "kvar", "km": "km"}.get(suffix, "")
        found[name] = dimensions, array, {"units": unit} if unit else {}

    def add_table(prefix: str, table: pd.DataFrame, dimension: str) -> None:
        if len(table):
            add(dimension, (dimension,), table.index)
            for column in table:
                name = column if column in NODE_LABELS else f"{prefix}_{column}"
                add(name, (dimension,), table[column])

    # "bus" labels the nodes, so the buses that have an unbalance get a dimension of their own.
    for of, dimension in (
        ("voltage", "node"),
        ("line_to_line", "pair"),
        ("loading", "branch"),
        ("unbalance", "three_phase_bus"),
    ):
        add_table(of, result.statistics(of, details=True), dimension)
    add_table("position", result.controls(), "control")

    totals = result.statistics("totals", details=True)
    add("statistic", ("statistic",), totals.columns)
    for name, row in totals.iterrows():
        add(str(name), ("statistic",), row)

    risks = result.risks()
    limits, kinds = (risks.index.unique(level) for level in ("limit", "kind"))
    add("limit", ("limit",), limits)
    add("kind", ("kind",), kinds)
    for column in risks:
        add(f"risk_{column}", ("limit", "kind"), risks[column].to_numpy().reshape(-1, len(kinds)))

    add("input", ("input",), result.study.input_names)
    add("input_mean", ("input",), result.study.inputs.mean)
    add("input_std", ("input",), result.study.inputs.std)
    return found


def attributes(result: Run) -> dict[str, Any]:
    return {
        "feeder": result.feeder.name,
        "samples": result.samples,
        "failed": result.failed_count,
        "seed": str(result.seed),  # it may pass 64 bits
        "sampler": result.record.sampler,
        "limits": str(result.limits),
        "controls": result.study.controls,
    }


def to_dataset(result: Run) -> Any:
    """The statistics and risks as one labelled dataset, with units."""
    import xarray as xr

    return xr.Dataset(variables(result), attrs=attributes(result)).set_coords(NODE_LABELS)
