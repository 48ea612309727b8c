"""A result's estimates as labelled tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.samplers import ProbabilityEstimate
from appf_uq.study.checks import KINDS, LIMIT_NAMES, Check, limit_index
from appf_uq.study.estimates import Estimates
from appf_uq.study.starts import base_positions, controls_of
from appf_uq.study.summariser import CURVE_THRESHOLDS, EXTREMES, TOTALS

if TYPE_CHECKING:
    from appf_uq.study.study import Study

QUANTITIES = {
    "voltage": ("magnitude_pu", "node"),
    "line_to_line": ("line_to_line_pu", "pair"),
    "loading": ("loading_pu", "branch"),
    "unbalance": ("unbalance_pu", "bus"),
    "totals": ("totals", "quantity"),
}
"""The public name of each array that is summarised, its name in a summary, and its index."""
RISK_COLUMNS = ["probability", "ci_low", "ci_high"]


def risk_columns(risk: ProbabilityEstimate, prefix: str = "") -> dict[str, Any]:
    values = risk.probability, risk.ci_low, risk.ci_high
    return {prefix + name: value for name, value in zip(RISK_COLUMNS, values, strict=True)}


@dataclass(frozen=True, eq=False)
class Tables:
    study: "Study"
    estimates: Estimates

    def index(self, quantity: str) -> tuple[str, pd.Index]:
        """A quantity's name in the summary, and its labels."""
        if quantity.lower() not in QUANTITIES:
            raise ValueError(f"of={quantity!r} is not one of {', '.join(QUANTITIES)}.")
        name, label = QUANTITIES[quantity.lower()]
        totals = (*TOTALS, *(EXTREMES[limit] for limit in self._checked_limits))
        return name, pd.Index(self.study.baseline.places.get(name, totals), name=label, dtype=str)

    @property
    def _checked_limits(self) -> list[int]:
        return sorted({check.limit for check in self.study.checks})

    def statistics(self, quantity: str, levels: Sequence[float], *, details: bool) -> pd.DataFrame:
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"Quantiles lie between 0 and 1, as 0.05 does; got {list(levels)}.")
        name, index = self.index(quantity)
        histograms = self.estimates.summary.histograms[name]
        mean, std = self.estimates.moments(name, self.study.baseline.values.get(name, 0.0))
        columns = {
            "mean": mean.value,
            "std": std.value,
            "min": histograms.lowest,
            "max": histograms.highest,
        }
        quantiles = self.estimates.quantiles(name, levels)
        columns |= dict(zip(map(_quantile_name, levels), quantiles, strict=True))
        if details:
            columns |= {"quantile_error": histograms.error}
            columns |= {"mean_ci_low": mean.ci_low, "mean_ci_high": mean.ci_high}
            columns |= {"std_ci_low": std.ci_low, "std_ci_high": std.ci_high}
        if name == "totals":
            return pd.DataFrame(columns, index)
        columns = {f"{statistic}_pu": values for statistic, values in columns.items()}
        return pd.DataFrame(columns | (self._place_details(name) if details else {}), index)

    def _place_details(self, name: str) -> dict[str, Any]:
        baseline, topology = self.study.baseline, self.study.feeder.topology
        # No value is under and over its limits at once, so the two sides add up.
        hits = self.estimates.summary.stacked(f"{name}.crossings").sum(axis=2)
        judged = baseline.judged[name] & any(check.output == name for check in self.study.checks)
        risk = risk_columns(self.estimates.probability(hits))
        details: dict[str, Any] = {"base_pu": baseline.values[name], "judged": judged}
        details |= {column: np.where(judged, values, np.nan) for column, values in risk.items()}
        if name == "loading_pu":
            details["rated"] = baseline.judged[name]
        if name == "magnitude_pu":
            position = {node: k for k, node in enumerate(self.study.feeder.nodes)}
            nodes = np.array([position[node] for node in baseline.places[name]], dtype=np.intp)
            details["bus"] = [topology.buses[bus] for bus in topology.node_bus[nodes]]
            details["phase"] = topology.node_phase[nodes]
            details["distance_km"] = topology.distance_km[topology.node_bus[nodes]]
        return details

    def violations(self, *, everywhere: bool) -> pd.DataFrame:
        parts = [self._violations_of(check, everywhere) for check in self.study.checks]
        if not parts:
            return pd.DataFrame(columns=["place", "limit", *RISK_COLUMNS, "kind"]).set_index(
                ["place", "limit"]
            )
        table = pd.concat(parts).sort_values(
            ["probability", "excess"], ascending=False, kind="stable"
        )
        return table.drop(columns="excess").set_index(["place", "limit"])

    def _violations_of(self, check: Check, everywhere: bool) -> pd.DataFrame:
        summary = self.estimates.summary
        hits = summary.stacked(f"{check.output}.crossings")[:, :, check.side, check.columns]
        shown = np.flatnonzero(everywhere | check.existing | hits[:, 0].any(axis=0))
        columns, existing = check.columns[shown], check.existing[shown]
        histograms = summary.histograms[check.output]
        worst = (histograms.highest if check.side else histograms.lowest)[columns]
        worsened: NDArray[Any] = np.zeros_like(hits[..., shown])
        if existing.any():
            worsened[..., existing] = summary.stacked(f"{check.output}.worsened.{check.name}")
        worsened_risk = risk_columns(self.estimates.probability(worsened), "worsened_")
        return pd.DataFrame(
            {
                "place": pd.array([check.places[k] for k in shown], dtype=str),
                "limit": check.name,
                **risk_columns(self.estimates.probability(hits[..., shown])),
                "kind": np.where(existing, "existing", "new"),
                **{name: np.where(existing, at, np.nan) for name, at in worsened_risk.items()},
                "threshold_pu": check.threshold,
                "base_pu": check.base[shown],
                "worst_pu": worst,
                "excess": check.sign * (worst - check.threshold),
            }
        )

    def risks(self) -> pd.DataFrame:
        limits = [len(LIMIT_NAMES), *self._checked_limits]
        hits = self.estimates.summary.stacked("risks")[..., limits].swapaxes(-1, -2)
        names = [(*LIMIT_NAMES, "all")[limit] for limit in limits]
        index = pd.MultiIndex.from_product([names, KINDS], names=["limit", "kind"])
        flat = hits.reshape(*hits.shape[:2], -1)
        return pd.DataFrame(risk_columns(self.estimates.probability(flat)), index)

    def checked_limit(self, name: str) -> int:
        """A limit's index. One that applies nowhere has no risk to report, not a risk of zero."""
        if (limit := limit_index(name)) not in self._checked_limits:
            raise ValueError(f"This study checks the {LIMIT_NAMES[limit]} limit nowhere.")
        return limit

    def risk_curve(self, name: str, *, new: bool) -> pd.DataFrame:
        limit = self.checked_limit(name)
        index = pd.Index(CURVE_THRESHOLDS[limit], name="threshold_pu")
        return pd.DataFrame(risk_columns(self.estimates.curve(limit, new=new)), index)

    def controls(self) -> pd.DataFrame:
        histograms = self.estimates.summary.histograms["positions"]
        columns = {
            "base": base_positions(self.study.feeder),
            "start": self.study.start_state.positions,
            "mean": self.estimates.moments("positions")[0].value,
            "min": histograms.lowest,
            "max": histograms.highest,
        }
        if self.study.controls == "frozen":
            moves = self.estimates.summary.stacked("would_move")[..., :-1]
            columns |= risk_columns(self.estimates.probability(moves), "would_move_")
        return pd.DataFrame(columns, self._control_index)

    @property
    def _control_index(self) -> pd.Index:
        names = [control.name for control in controls_of(self.study.feeder)]
        return pd.Index(names, name="control", dtype=str)

    def positions(self) -> pd.DataFrame:
        # Positions are whole numbers, so each lies on the lower edge of its bin.
        edges, mass = self.estimates.summary.histograms["positions"].ordered()
        control, bins = np.nonzero(mass)
        index = pd.MultiIndex.from_arrays(
            [self._control_index[control], edges[control, bins].astype(int)],
            names=["control", "position"],
        )
        return pd.DataFrame({"share": mass[control, bins] / mass.sum(axis=1)[control]}, index)

    def worst(self) -> pd.DataFrame:
        kept = self.estimates.summary.worst
        limits = [LIMIT_NAMES[limit] for limit in kept.get("limit", ())]
        index = pd.MultiIndex.from_arrays(
            [limits, kept.get("sample", [])], names=["limit", "sample"]
        )
        labels: dict[str, Any] = {"place": kept.get("place", []), "value_pu": kept.get("value", [])}
        return self._with_inputs(pd.DataFrame(labels, index), kept.get("inputs"))

    def failed(self) -> pd.DataFrame:
        kept = self.estimates.summary.failed
        index = pd.Index(kept.get("sample", []), name="sample", dtype=np.int64)
        labels = {"status": pd.array(kept.get("status", []), dtype=str)}
        return self._with_inputs(pd.DataFrame(labels, index), kept.get("inputs"))

    def _with_inputs(self, table: pd.DataFrame, x: NDArray[np.float64] | None) -> pd.DataFrame:
        names = list(self.study.input_names)
        x = np.empty((0, len(names))) if x is None else x
        inputs = pd.DataFrame(x, table.index, names)
        taken = {name: f"_{name}" for name in table if name in names}
        return pd.concat([table.rename(columns=taken), inputs], axis=1)


def _quantile_name(level: float) -> str:
    """q05 for 0.05, and q99.9 for 0.999."""
    whole, point, fraction = f"{100 * level:.8f}".rstrip("0").rstrip(".").partition(".")
    return f"q{whole:0>2}{point}{fraction}"
