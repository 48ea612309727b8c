"""The record of a run, and its estimates as labelled tables."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from appf_uq.base.arguments import choice, whole_number
from appf_uq.base.names import nearest_hint
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.model.criteria import KINDS, LIMIT_NAMES, limit_index
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import TOTALS
from appf_uq.model.readings.bad_data import left_out_words
from appf_uq.model.unserved import unserved_kw
from appf_uq.questions.risk.asset_counts import class_table, estimates_of_sums
from appf_uq.questions.risk.estimates import RunEstimates
from appf_uq.questions.risk.plan import Plan
from appf_uq.questions.risk.summariser import CURVE_THRESHOLDS, EXTREMES
from appf_uq.questions.risk.summary import Summary
from appf_uq.samplers import Design, ProbabilityEstimate
from appf_uq.samplers.estimates.distributions import Binned, shape_of_bins

QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)
_PACKAGES = ("appf-uq", "numpy", "scipy", "numba", "dss-python-backend")
QUANTITIES = {
    "voltage": ("magnitude_pu", "node"),
    "line_to_line": ("line_to_line_pu", "pair"),
    "loading": ("loading_pu", "branch"),
    "unbalance": ("unbalance_pu", "bus"),
    "totals": ("totals", "quantity"),
}
"""The public name of each array that is summarised, its name in a summary, and its index."""
RISK_COLUMNS = ["probability", "ci_low", "ci_high"]
_OF_A_PLACE = ("worsened_probability", "worst_pu", "asset_class", "excess")


def risk_columns(risk: ProbabilityEstimate, prefix: str = "") -> dict[str, Any]:
    values = risk.probability, risk.ci_low, risk.ci_high
    return {prefix + name: value for name, value in zip(RISK_COLUMNS, values, strict=True)}


@dataclass(frozen=True)
class RunRecord:
    """How a run went."""

    sampler: str
    replicates: int
    max_weight: float
    seconds: float = 0.0
    precise: bool = True
    """False if it reached its cap before the precision that was asked for."""
    versions: dict[str, str] = field(default_factory=dict)
    learnt: str = ""
    """If the answers are those of a solver that was learnt from: its calls and the error."""

    @classmethod
    def of(cls, plan: Plan, design: Design) -> "RunRecord":
        kind = design.kind or type(plan.sampler).__name__
        return cls(kind, design.replicates, float(design.max_weight), versions=versions())


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        found[name] = next((d.version for d in metadata.distributions(name=name)), "unknown")
    return found


class Run:
    """Intervals are 95%, and every table is a fresh copy.

    A sample without a solution is a new violation and an undervoltage. It has no values, so it
    stays out of moments and quantiles, and raises ``ci_high`` of every other probability.
    """

    def __init__(self, study: FeederModel, plan: Plan, record: RunRecord, summary: Summary) -> None:
        self.study, self.plan, self.record, self.summary = study, plan, record, summary
        self._estimates = RunEstimates(summary, record.max_weight)
        self._violations: dict[bool, pd.DataFrame] = {}
        self.feeder, self.limits, self.seed = study.feeder, study.limits, plan.seed
        self.samples, self.failed_count = summary.samples, self._estimates.failed_count
        """How many were drawn, and how many of those have no solution."""
        self.effective_samples = self._estimates.effective_samples
        """How many equal samples the weights are worth."""

    @property
    def failed(self) -> pd.DataFrame:
        """The samples without a solution, by number: their status and inputs.

        Past about two million values, further ones are only counted, in ``failed_count``.
        """
        kept = self.summary.rows("failed")
        index = pd.Index(kept.get("sample", []), name="sample", dtype=np.int64)
        labels = {"status": pd.array(kept.get("status", []), dtype=str)}
        return self._with_inputs(pd.DataFrame(labels, index), kept.get("inputs"))

    @property
    def statuses(self) -> dict[str, int]:
        """How many samples ended with each status of the solver."""
        return dict(self.summary.statuses.most_common())

    def risk(self, kind: str = "any", *, limit: str | None = None) -> ProbabilityEstimate:
        """The chance of a violation anywhere.

        ``kind`` is ``any``, ``new`` (where the base case has none), ``existing``, ``worsened`` or
        ``new_or_worsened``. ``limit`` is ``undervoltage``, ``overvoltage``, ``thermal`` or
        ``unbalance``.
        """
        if limit is not None:
            self._checked_limit(limit)
        return self._estimates.risk(kind, limit)

    def risks(self) -> pd.DataFrame:
        """``risk`` by (limit, kind), for the limits that are checked and for ``all``."""
        rows = {
            (limit or "all", kind): risk_columns(self._estimates.risk(kind, limit))
            for limit in (None, *self.study.checked_limits)
            for kind in KINDS
        }
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["limit", "kind"])

    def collapse(self) -> ProbabilityEstimate:
        """The chance that the power flow has no solution."""
        return self._estimates.failure()

    @property
    def unserved_kw(self) -> float:
        """The base case's demand of the loads that no source reaches."""
        return sum(unserved_kw(self.feeder).values())

    def risk_curve(self, limit: str, *, kind: str = "any") -> pd.DataFrame:
        """The risk of breaking one limit if it were moved, by threshold.

        The ``kind`` ``"new"`` omits existing violations, and ``"overall"`` adds the other limits'.
        A threshold applies to all places, also where the study's limits differ by asset class.
        """
        kind, number = choice("kind", kind, ("any", "new", "overall")), self._checked_limit(limit)
        index = pd.Index(CURVE_THRESHOLDS[number], name="threshold_pu")
        return pd.DataFrame(risk_columns(self._estimates.curve(number, kind)), index)

    @property
    def has_overall_curves(self) -> bool:
        return self._estimates.has_overall_curves

    def violations(self, *, details: bool = False, everywhere: bool = False) -> pd.DataFrame:
        """Risk by (place, limit), highest first, wherever a sample or the base case violates."""
        if everywhere not in self._violations:
            self._violations[everywhere] = self._all_violations(everywhere)
        table = self._violations[everywhere]
        return (table if details else table[RISK_COLUMNS]).copy()

    def _all_violations(self, everywhere: bool) -> pd.DataFrame:
        parts = [self._violations_of(k, everywhere) for k in range(len(self.study.criteria))]
        if not parts:
            parts = [pd.DataFrame(columns=["place", "limit", *RISK_COLUMNS, "kind", *_OF_A_PLACE])]
        table = pd.concat(parts).sort_values(
            ["probability", "excess"], ascending=False, kind="stable"
        )
        return table.drop(columns="excess").set_index(["place", "limit"])

    def by_class(self) -> pd.DataFrame:
        """By asset class: the risk, the expected number of violated assets, and the worst place.

        An asset is a bus or a branch. Columns that begin with ``new_`` leave out the violations of
        the base case. The worst place is the likeliest new or worsened one, if there is any.
        """
        places = self.violations(details=True).reset_index()
        news = places["probability"].where(places["kind"] == "new", places["worsened_probability"])
        places = places.iloc[np.argsort(-news.to_numpy(float), kind="stable")]
        places = places[["asset_class", "place", "limit", "kind", "probability", "worst_pu"]]
        places = places.rename(columns={"worst_pu": "value_pu"})
        estimates = estimates_of_sums(self.summary, self.record.max_weight)
        return class_table(estimates, self.study.assets, places)

    def _violations_of(self, number: int, everywhere: bool) -> pd.DataFrame:
        summary, criterion, assets = self.summary, self.study.criteria[number], self.study.assets
        hits = summary.stacked(f"{criterion.output}.crossings")[
            :, :, criterion.side, criterion.columns
        ]
        shown = np.flatnonzero(everywhere | criterion.existing | hits[:, 0].any(axis=0))
        worst, existing = summary.extremes(criterion)[shown], criterion.existing[shown]
        threshold = criterion.thresholds()[shown]
        worsened: NDArray[Any] = np.zeros_like(hits[..., shown])
        if existing.any():
            worsened[..., existing] = summary.stacked(
                f"{criterion.output}.worsened.{criterion.name}"
            )
        worsened_risk = risk_columns(self._estimates.probability(worsened), "worsened_")
        return pd.DataFrame(
            {
                "place": pd.array([criterion.places[k] for k in shown], dtype=str),
                "limit": criterion.name,
                **risk_columns(self._estimates.probability(hits[..., shown])),
                "kind": np.where(existing, "existing", "new"),
                **{name: np.where(existing, at, np.nan) for name, at in worsened_risk.items()},
                "threshold_pu": threshold,
                "base_pu": criterion.base[shown],
                "worst_pu": worst,
                "asset_class": np.array(ASSET_CLASSES)[
                    assets.asset_class[assets.of_criteria[number][shown]]
                ],
                "excess": criterion.sign * (worst - threshold),
            }
        )

    def voltages(
        self, *, quantiles: Sequence[float] = QUANTILES, details: bool = False
    ) -> pd.DataFrame:
        """Statistics of the magnitudes by node."""
        return self.statistics("voltage", quantiles=quantiles, details=details)

    def statistics(
        self, of: str, *, quantiles: Sequence[float] = QUANTILES, details: bool = False
    ) -> pd.DataFrame:
        """Of ``voltage``, ``line_to_line``, ``loading``, ``unbalance`` or the feeder's ``totals``.

        ``details`` adds intervals, the quantiles' error, the base case and each place's risk.
        """
        if not all(0 < level < 1 for level in quantiles):
            raise ValueError(f"Quantiles lie between 0 and 1, as 0.05 does; got {list(quantiles)}.")
        name, index = self._index(of)
        histograms = self.summary.histograms[name]
        mean, std = self._estimates.moments(name, self.study.baseline.values.get(name, 0.0))
        columns = {
            "mean": mean.value,
            "std": std.value,
            "min": histograms.lowest,
            "max": histograms.highest,
        }
        found = self._estimates.quantiles(name, quantiles)
        columns |= dict(zip(map(_quantile_name, quantiles), found, strict=True))
        if details:
            columns |= {"quantile_error": histograms.error}
            columns |= {"mean_ci_low": mean.ci_low, "mean_ci_high": mean.ci_high}
            columns |= {"std_ci_low": std.ci_low, "std_ci_high": std.ci_high}
        if name == "totals":
            return pd.DataFrame(columns, index)
        columns = {f"{statistic}_pu": values for statistic, values in columns.items()}
        return pd.DataFrame(columns | (self._place_details(name) if details else {}), index)

    def _place_details(self, name: str) -> dict[str, Any]:
        baseline, topology = self.study.baseline, self.feeder.topology
        # No value is under and over its limits at once, so the two sides add up.
        hits = self.summary.stacked(f"{name}.crossings").sum(axis=2)
        judged = baseline.judged[name] & any(each.output == name for each in self.study.criteria)
        risk = risk_columns(self._estimates.probability(hits))
        details: dict[str, Any] = {"base_pu": baseline.values[name], "judged": judged}
        details |= {column: np.where(judged, values, np.nan) for column, values in risk.items()}
        if name == "loading_pu":
            details["rated"] = baseline.judged[name]
        if name == "magnitude_pu":
            position = self.feeder.node_index
            nodes = np.array([position[node] for node in baseline.places[name]], dtype=np.intp)
            details["bus"] = [topology.buses[bus] for bus in topology.node_bus[nodes]]
            details["phase"] = topology.node_phase[nodes]
            details["distance_km"] = topology.distance_km[topology.node_bus[nodes]]
        return details

    def quantile(self, level: float, *, of: str = "voltage") -> pd.DataFrame:
        """One quantile by place with its interval, which is infinite where samples are too few."""
        name, index = self._index(of)
        return pd.DataFrame(vars(self._estimates.quantile(name, level)), index)

    def histograms(self, of: str = "voltage", *, bins: int = 32) -> pd.DataFrame:
        """Shares by place, in equal bins from that place's minimum to its maximum."""
        bins = whole_number("bins", bins, 1, 1024)
        name, index = self._index(of)
        shares = self.summary.histograms[name].rebinned(bins)
        return pd.DataFrame(shares, index).rename_axis(columns="bin")

    def density(self, place: str, *, bins: int = 32) -> pd.Series:
        """Of a node's voltage, a branch's loading or a total, among the samples with a solution."""
        return self._binned(place).density(bins)

    def cdf(self, place: str, values: ArrayLike | None = None) -> pd.Series:
        """The chance that it is at most each of the ``values``, or on a grid of its own."""
        return self._binned(place).cdf(values)

    def _binned(self, place: str) -> Binned:
        known: list[str] = []
        for name, index in map(self._index, QUANTITIES):
            if (key := str(place).strip().lower()) in index:
                edges, mass = self.summary.histograms[name].ordered()
                return Binned(key, edges[index.get_loc(key)], mass[index.get_loc(key)])
            known += index.tolist()
        hint = nearest_hint(key, known)
        raise ValueError(f"{place!r} is no watched node, branch, bus or total.{hint}")

    def skewness(self, of: str = "voltage") -> pd.Series:
        """By place, from its histogram. NaN where that is too coarse, or the value constant."""
        return self._shape(of)["skewness"]

    def kurtosis(self, of: str = "voltage") -> pd.Series:
        """Like ``skewness``. A normal law has 3."""
        return self._shape(of)["kurtosis"]

    def _shape(self, of: str) -> pd.DataFrame:
        name, index = self._index(of)
        skewness, kurtosis = shape_of_bins(*self.summary.histograms[name].ordered())
        return pd.DataFrame({"skewness": skewness, "kurtosis": kurtosis}, index)

    def reverse_flow(self) -> ProbabilityEstimate:
        """The chance that power flows back through the feeder's head."""
        return self._estimates.probability(self.summary.stacked("outcomes")[..., 2])

    def controls(self) -> pd.DataFrame:
        """Tap numbers and closed capacitor steps by control; if frozen, how often it would move."""
        histograms = self.summary.histograms["positions"]
        columns = {
            "base": self.feeder.base_positions,
            "start": self.study.start_state.positions,
            "mean": self._estimates.moments("positions")[0].value,
            "min": histograms.lowest,
            "max": histograms.highest,
        }
        if self.study.controls == "frozen":
            moves = self.summary.stacked("would_move")[..., :-1]
            columns |= risk_columns(self._estimates.probability(moves), "would_move_")
        return pd.DataFrame(columns, self._control_index)

    def positions(self) -> pd.DataFrame:
        """The share of solved samples by (control, position)."""
        # Positions are whole numbers, so each lies on the lower edge of its bin.
        edges, mass = self.summary.histograms["positions"].ordered()
        control, bins = np.nonzero(mass)
        index = pd.MultiIndex.from_arrays(
            [self._control_index[control], edges[control, bins].astype(int)],
            names=["control", "position"],
        )
        return pd.DataFrame({"share": mass[control, bins] / mass.sum(axis=1)[control]}, index)

    def would_move(self) -> ProbabilityEstimate | None:
        """With frozen controls, the chance that one of them would have acted."""
        if self.study.controls != "frozen":
            return None
        return self._estimates.probability(self.summary.stacked("would_move")[..., -1])

    def worst(self) -> pd.DataFrame:
        """The ten most extreme samples by (limit, sample), worst first: place, value and inputs.

        A balanced case's voltages are ranked against their own limits, and held ones last.
        """
        kept = self.summary.rows("worst")
        limits = [LIMIT_NAMES[limit] for limit in kept.get("limit", ())]
        index = pd.MultiIndex.from_arrays(
            [limits, kept.get("sample", [])], names=["limit", "sample"]
        )
        labels: dict[str, Any] = {"place": kept.get("place", []), "value_pu": kept.get("value", [])}
        return self._with_inputs(pd.DataFrame(labels, index), kept.get("inputs"))

    def inputs(self, sample: int | str = "worst") -> pd.Series:
        """The inputs of a sample: by number, the worst for a limit, or the ``worst`` of all."""
        number = self._sample_number(sample)
        for kept in (self.summary.rows("worst"), self.summary.rows("failed")):
            if len(rows := np.flatnonzero(kept.get("sample", np.empty(0)) == number)):
                x = kept["inputs"][rows[0]]
                break
        else:
            x = self.plan.design(self.study.inputs).draws(number, number + 1).x[0]
        return pd.Series(x, pd.Index(self.study.input_names, name="input"), name=number, copy=True)

    def _sample_number(self, sample: int | str) -> int:
        if not isinstance(sample, str):
            if not (isinstance(sample, Integral) and 0 <= sample < self.samples):
                raise ValueError(f"Samples run from 0 to {self.samples - 1}; got {sample!r}.")
            return int(sample)
        limit = self.main_limit if sample.lower() == "worst" else sample
        kept = self.summary.rows("worst")
        if not kept or not np.any(rows := kept["limit"] == limit_index(limit)):
            raise ValueError(f"No solved sample was checked against the {limit} limit.")
        return int(kept["sample"][rows][0])

    @cached_property
    def main_limit(self) -> str:
        """The limit most often newly broken or worsened; failing that, broken; then, nearest."""

        def rank(criterion: Any) -> tuple[float, ...]:
            worst = self.summary.extremes(criterion)
            nearness = criterion.sign * (worst / np.maximum(criterion.threshold, 1e-9) - 1)
            nearness = np.max(nearness - criterion.resting(worst))
            risks = (self.risk(kind, limit=criterion.name) for kind in ("new_or_worsened", "any"))
            return (*(risk.probability for risk in risks), nearness)

        return max(self.study.criteria, key=rank).name if self.study.criteria else "undervoltage"

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the estimates deserve less trust than was asked for."""
        judged = getattr(self.study.inputs, "readings", None)
        doubts = [] if judged is None or judged["used"].all() else [left_out_words(judged)]
        if not self.record.precise:
            doubts.append(f"The precision asked for was not reached in {self.samples:,} samples.")
        if self._estimates.degenerate:
            doubts.append(
                f"The weights are worth only {self.effective_samples:.0f} equal samples, so means "
                "and central quantiles are unreliable."
            )
        return tuple(doubts)

    def _index(self, quantity: str) -> tuple[str, pd.Index]:
        """A quantity's name in the summary, and its labels."""
        name, label = QUANTITIES[choice("of", quantity, QUANTITIES)]
        totals = (*TOTALS, *(EXTREMES[limit_index(name)] for name in self.study.checked_limits))
        return name, pd.Index(self.study.baseline.places.get(name, totals), name=label, dtype=str)

    def _checked_limit(self, name: str) -> int:
        """A limit's index. One that applies nowhere has no risk to report, not a risk of zero."""
        if LIMIT_NAMES[limit := limit_index(name)] not in self.study.checked_limits:
            raise ValueError(f"This study checks the {LIMIT_NAMES[limit]} limit nowhere.")
        return limit

    @property
    def _control_index(self) -> pd.Index:
        return pd.Index(self.feeder.control_names, name="control", dtype=str)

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
