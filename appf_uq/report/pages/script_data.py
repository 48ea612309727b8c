"""The numbers that the script draws a run from, as columns of JSON values."""

import base64
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq.grid.feeder import Feeder
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.fits.cross_check import unrefuted
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.dominance import Dominance, dominance
from appf_uq.report.drawing.places import element_buses, locate
from appf_uq.report.drawing.profile import (
    QUANTILES,
    own_bands,
    usual_band,
    voltage_points,
)
from appf_uq.report.pages.blocks import flags, numbers, with_nulls
from appf_uq.report.pages.node_indices import error_data, index_data, trusted_dominance
from appf_uq.report.words.assumptions import power_prefix
from appf_uq.report.words.figures import failure_words
from appf_uq.surrogates import Sensitivity, Surrogate

BINS = 32
_FEWER_BINS, _FEWER_BINS_FROM_NODES = 12, 30_000
_SHARES_KEPT = 4
_STATISTICS = ("base", "min", "q01", "q50", "q99", "max")


def page_data(
    result: ExplainedRun,
    surrogate: Surrogate | None,
    sensitivity: Sensitivity | None,
    cross_check: pd.DataFrame | None,
) -> dict[str, Any]:
    feeder, limits = result.feeder, result.limits
    points = voltage_points(result, details=True)
    branches = result.statistics("loading", quantiles=QUANTILES, details=True)
    element = {name: k for k, name in enumerate(feeder.elements.names)}
    branch_element = np.array([element[name] for name in branches.index.tolist()], dtype=np.intp)
    branch_bus = element_buses(feeder)[branch_element]
    low_pu, high_pu = usual_band(result.study)
    return {
        "powerPrefix": power_prefix(feeder),
        "solved": result.samples > result.failed_count,
        "failures": failure_words(result.failed_count, result.samples),
        "bins": _bins(result),
        "limits": {
            "undervoltage": low_pu,
            "overvoltage": high_pu,
            "primary": {
                "undervoltage": limits.primary_low_pu,
                "overvoltage": limits.primary_high_pu,
            },
            "byBus": own_bands(result.study) is not None,
            "thermal": limits.loading_pu,
            "unbalance": limits.unbalance_pu,
        },
        "points": _points(result, points),
        "branches": {
            **_places(branches, result.histograms("loading", bins=_bins(result)), digits=4),
            "bus": branch_bus.tolist(),
            "element": branch_element.tolist(),
            "rated": flags(branches["rated"]),
        },
        "unbalance": _unbalance(result),
        "violations": _violations(
            result, dict(zip(branches.index.tolist(), branch_bus, strict=True))
        ),
        "curves": _curves(result),
        "risk": result.risk().probability,
        "overall": {
            name: _curve(result.risk_curve(name, kind="overall"))
            for name in result.study.checked_limits
            if result.has_overall_curves
        },
        "totals": _totals(result),
        "causes": _causes(result, points.index),
        "sensitivity": sensitivity and _sensitivity(feeder, sensitivity),
        "surrogate": surrogate
        and error_data(feeder, surrogate, unrefuted(surrogate.trusted, cross_check)),
    }


def _bins(result: ExplainedRun) -> int:
    return BINS if len(result.study.nodes) < _FEWER_BINS_FROM_NODES else _FEWER_BINS


def _probabilities(values: ArrayLike) -> list[float | None]:
    """With more digits near 0 and 1, so that no possibility is rounded away."""
    exact = np.asarray(values, dtype=float)
    with np.errstate(divide="ignore"):
        return numbers(exact, 6 - np.floor(np.log10(np.minimum(exact, 1 - exact).clip(0))))


def _risk(table: pd.DataFrame) -> dict[str, Any]:
    names = {"risk": "probability", "low": "ci_low", "high": "ci_high"}
    return {key: _probabilities(table[column]) for key, column in names.items()}


def _packed(shares: ArrayLike) -> str:
    """Histograms as a byte a bin. It holds the square root, so that small shares show."""
    counts = np.round(np.sqrt(np.nan_to_num(np.asarray(shares)).clip(0)) * 255).astype(np.uint8)
    return base64.b64encode(counts.tobytes()).decode()


def _places(table: pd.DataFrame, histograms: ArrayLike, *, digits: int) -> dict[str, Any]:
    return {
        "name": table.index.tolist(),
        **{name: numbers(table[f"{name}_pu"], digits) for name in _STATISTICS},
        "judged": flags(table["judged"]),
        "shares": _packed(histograms),
    }


def _points(result: ExplainedRun, points: pd.DataFrame) -> dict[str, Any]:
    histograms = np.vstack(
        [result.histograms(of, bins=_bins(result)) for of in ("voltage", "line_to_line")]
    )
    series = {name: k for k, name in enumerate(palette.SERIES)}
    thresholds = {}
    for name in ("undervoltage", "overvoltage"):
        own = [each for each in result.study.criteria if each.name == name]
        if any(np.ndim(each.threshold) for each in own):
            limits = pd.concat([pd.Series(each.threshold, each.places) for each in own])
            by_point = limits.groupby(level=0).first().reindex(points.index)
            thresholds[name] = with_nulls(by_point.to_numpy().round(8))
    return {
        **thresholds,
        **_places(points, histograms[points["row"]], digits=5),
        "bus": points["bus"].tolist(),
        "upstream": points["upstream"].tolist(),
        "series": [series[name] for name in points["series"].tolist()],
    }


def _unbalance(result: ExplainedRun) -> dict[str, Any]:
    table = result.statistics("unbalance", quantiles=QUANTILES, details=True)
    return {
        **_places(table, result.histograms("unbalance", bins=_bins(result)), digits=5),
        "bus": locate(result.feeder, table.index)[0].tolist(),
    }


def _violations(result: ExplainedRun, branch_bus: dict[str, int]) -> dict[str, Any]:
    table, everywhere = result.violations(details=True), result.violations(everywhere=True)
    # Every place that is not listed has the same interval, that of no hit at all.
    unseen = _risk(everywhere[~everywhere.index.isin(table.index)].head(1))
    if table.empty:
        return {"name": [], "unseen": unseen}
    table = table.reset_index()
    thermal = (table["limit"] == "thermal").to_numpy()
    bus = np.empty(len(table), dtype=int)
    bus[thermal] = [branch_bus[name] for name in table["place"][thermal].tolist()]
    bus[~thermal] = locate(result.feeder, table["place"][~thermal].tolist())[0]
    return {
        "name": table["place"].tolist(),
        "bus": bus.tolist(),
        "limit": table["limit"].tolist(),
        "existing": flags(table["kind"] == "existing"),
        **_risk(table),
        "unseen": unseen,
        "worsened": _probabilities(table["worsened_probability"]),
        "base": numbers(table["base_pu"], 5),
        "worst": numbers(table["worst_pu"], 5),
    }


def _curves(result: ExplainedRun) -> dict[str, Any]:
    curves: dict[str, Any] = {}
    for criterion in result.study.criteria:
        by_kind = curves.setdefault(criterion.name, {})
        for kind in ("any", "new") if criterion.existing.any() else ("any",):
            by_kind[kind] = _curve(result.risk_curve(criterion.name, kind=kind))
    return curves


def _curve(curve: pd.DataFrame) -> dict[str, Any]:
    """Within a flat stretch, the ends say it all."""
    changes = np.diff(curve, axis=0, prepend=np.nan, append=np.nan).any(axis=1)
    kept = curve[changes[:-1] | changes[1:]]
    step = round(curve.index[1] - curve.index[0], 9)
    return {"threshold": kept.index.tolist(), "step": step, **_risk(kept)}


def _totals(result: ExplainedRun) -> dict[str, Any]:
    table = result.statistics("totals", quantiles=())
    return {
        "name": table.index.tolist(),
        **{name: numbers(table[name], 6) for name in ("min", "max")},
        "shares": _packed(result.histograms("totals", bins=_bins(result))),
    }


def _causes(result: ExplainedRun, names: pd.Index) -> dict[str, Any] | None:
    """Each bus's dominant input, and each point's largest shares."""
    causes = result.explanation().causes
    if causes is None or causes.by_node.empty:
        return None
    by_node = causes.by_node[~causes.by_node.index.duplicated()]
    shares = np.nan_to_num(by_node.reindex(names).to_numpy(dtype=float)).clip(0, 1)
    largest = np.argsort(-shares, axis=1, kind="stable")[:, :_SHARES_KEPT]
    return {
        **_dominant(dominance(result.feeder, causes.by_node)),
        "inputs": list(map(str, causes.by_node.columns)),
        "largest": largest.tolist(),
        "percent": np.round(100 * np.take_along_axis(shares, largest, 1)).astype(int).tolist(),
    }


def _sensitivity(feeder: Feeder, found: Sensitivity) -> dict[str, Any]:
    """An interval's ends come from the true values, and go as steps from the rounded index."""
    data, rows = index_data(feeder, found), locate(feeder, found.main.index)[1]
    inputs = found.main.columns.map(str).get_indexer(data["inputs"])
    largest = inputs[data["largest"]].reshape(-1, data["kept"])
    missed = found.unexplained.to_numpy(dtype=float)[rows]

    def ends(name: str) -> list[list[int]]:
        value, margin = (
            np.nan_to_num(np.take_along_axis(table.to_numpy(dtype=float)[rows], largest, axis=1))
            for table in (found.tables[name], found.margins[name])
        )
        low, high = value - margin, value + margin
        if data["ofVariance"]:  # What a surrogate misses may be all this input's, or none.
            share = np.nan_to_num(missed)[:, None]
            low, high = np.clip([(1 - share) * low, (1 - share) * high + share], 0, 1)
        steps = np.rint(np.reshape([low.clip(0), high], (2, -1)) * 10.0 ** data["decimals"])
        down, up = steps.astype(int) - data["values"][name]
        return [np.minimum(down, 0).tolist(), np.maximum(up, 0).tolist()]

    data.pop("margins", None)
    data |= {
        "ends": {name: ends(name) for name in data["values"]},
        "missed": _probabilities(missed),
    }
    return _dominant(trusted_dominance(feeder, found.main, found.trusted)) | data


def _dominant(found: Dominance) -> dict[str, Any]:
    return {"labels": found.labels, "colours": found.colours, "busClass": found.bus_class.tolist()}
