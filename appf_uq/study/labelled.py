"""A result's tables together: as CSV files, and as the variables of a dataset."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.study.files import PathLike, write_csv

if TYPE_CHECKING:
    import xarray as xr

    from appf_uq.study.result import Result

Variables = dict[str, tuple[tuple[str, ...], NDArray[Any], dict[str, str]]]

TABLE_NAMES = (
    "voltages", "violations", "risks", "risk_curves", "loadings", "unbalance", "line_to_line",
    "totals", "controls", "worst", "failed",
)  # fmt: skip
NODE_LABELS = ("bus", "phase", "distance_km")


def write_tables(result: "Result", folder: PathLike) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    tables = (
        result.voltages(details=True),
        result.violations(details=True),
        result.risks(),
        _risk_curves(result),
        *(result.statistics(of, details=True) for of in ("loading", "unbalance", "line_to_line")),
        result.statistics("totals", details=True),
        result.controls(),
        result.worst(),
        result.failed,
    )
    for name, table in zip(TABLE_NAMES, tables, strict=True):
        write_csv(table, Path(folder, f"{name}.csv"))


def _risk_curves(result: "Result") -> pd.DataFrame:
    """Each curve, without the flat ends that lie beyond every sample."""
    curves = {}
    for limit in dict.fromkeys(check.name for check in result.study.checks):
        for kind in ("any", "new"):
            curve = result.risk_curve(limit, kind=kind)
            steps = np.flatnonzero(np.diff(curve["probability"]))
            curves[limit, kind] = curve.iloc[steps[0] : steps[-1] + 2] if len(steps) else curve[:0]
    return pd.concat(curves, names=["limit", "kind"]) if curves else pd.DataFrame()


def variables(result: "Result") -> Variables:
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


def attributes(result: "Result") -> dict[str, Any]:
    return {
        "feeder": result.feeder.name,
        "samples": result.samples,
        "failed": result.failed_count,
        "seed": str(result.seed),  # it may pass 64 bits
        "sampler": result.record.sampler,
        "limits": str(result.limits),
        "controls": result.study.controls,
    }


def to_dataset(result: "Result") -> "xr.Dataset":
    import xarray as xr

    return xr.Dataset(variables(result), attrs=attributes(result)).set_coords(NODE_LABELS)
