"""Results as CSV files, from which a spreadsheet runs nothing."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.files import PathLike, atomically, refuse_existing
from appf_uq.planning.connection_record import ConnectionRecord, queue_table
from appf_uq.planning.hosting_record import HostingRecord
from appf_uq.runs.run import Run
from appf_uq.series.record import SeriesRecord

Tables = dict[str, Callable[[Any], pd.DataFrame]]
"""By the name of each file, what makes its table from a record."""


def _risk_curves(result: Run) -> pd.DataFrame:
    """Each curve, without the flat ends that lie beyond every sample."""
    curves = {}
    for limit in result.study.checked_limits:
        for kind in ("any", "new"):
            curve = result.risk_curve(limit, kind=kind)
            steps = np.flatnonzero(np.diff(curve["probability"]))
            curves[limit, kind] = (
                curve.iloc[steps[0] : steps[-1] + 2] if len(steps) else curve.iloc[:0]
            )
    return pd.concat(curves, names=["limit", "kind"]) if curves else pd.DataFrame()


def _of_each_request(make: Callable[[Any], pd.DataFrame], queue: Any) -> pd.DataFrame:
    tables = {number: make(each) for number, each in enumerate(queue, 1)}
    filled = {number: table for number, table in tables.items() if len(table)}
    return pd.concat(filled or {1: tables[1]}, names=["request"])


RUN_TABLES: Tables = {
    "voltages": partial(Run.voltages, details=True),
    "violations": partial(Run.violations, details=True),
    "risks": Run.risks,
    "by_class": Run.by_class,
    "risk_curves": _risk_curves,
    "loadings": partial(Run.statistics, of="loading", details=True),
    "unbalance": partial(Run.statistics, of="unbalance", details=True),
    "line_to_line": partial(Run.statistics, of="line_to_line", details=True),
    "totals": partial(Run.statistics, of="totals", details=True),
    "controls": Run.controls,
    "worst": Run.worst,
    "failed": lambda run: run.failed,
}
HOSTING_TABLES: Tables = {
    "risk_curve": HostingRecord.risk_curve,
    "placements": HostingRecord.placements,
    "binding": HostingRecord.binding,
    "buses": HostingRecord.buses,
    "by_criterion": HostingRecord.by_criterion,
    "services": HostingRecord.services,
    "by_bus": HostingRecord.by_bus,
    "fixes": HostingRecord.fixes,
}
CONNECTION_TABLES: Tables = {
    "criteria": ConnectionRecord.criteria,
    "remedies": ConnectionRecord.remedies,
}
QUEUE_TABLES: Tables = {"requests": queue_table} | {
    name: partial(_of_each_request, make) for name, make in CONNECTION_TABLES.items()
}
SERIES_TABLES: Tables = {
    "scenarios": SeriesRecord.scenarios,
    "statistics": SeriesRecord.statistics,
    "rules": SeriesRecord.rules,
    "by_class": SeriesRecord.by_class,
    "violations": SeriesRecord.violations,
    "operations": SeriesRecord.operations,
    "calendar": SeriesRecord.calendar,
    "duration_curves": SeriesRecord.duration_curves,
    "worst_day": SeriesRecord.worst_day,
    "worst": SeriesRecord.worst,
    "failed": lambda record: record.failed,
}


def write_tables(tables: Tables, record: Any, folder: PathLike, overwrite: bool = False) -> None:
    for name in tables:
        refuse_existing(Path(folder, f"{name}.csv"), overwrite)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, make in tables.items():
        write_csv(make(record), Path(folder, f"{name}.csv"))


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table with its index. Text that a spreadsheet would run gets a leading quote."""
    table = table.reset_index()
    for k in np.flatnonzero([kind.kind not in "biufmM" for kind in table.dtypes]):
        table.isetitem(k, table.iloc[:, k].map(_as_text))
    with atomically(path) as draft:
        table.rename(columns=_as_text).to_csv(
            draft, index=False, float_format="%.9g", lineterminator="\n"
        )


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell
