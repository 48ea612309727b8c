"""What a run found."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from appf_uq.grid.feeder import Feeder
from appf_uq.samplers import Design, ProbabilityEstimate
from appf_uq.study.answer import Answer, answer
from appf_uq.study.assumptions import counted, run_assumptions, study_assumptions
from appf_uq.study.checks import kind_name, limit_index
from appf_uq.study.estimates import Estimates
from appf_uq.study.explanation import Explanation, explain
from appf_uq.study.files import PathLike
from appf_uq.study.limits import Limits
from appf_uq.study.plan import Plan
from appf_uq.study.summary import Summary
from appf_uq.study.tables import RISK_COLUMNS, Tables

if TYPE_CHECKING:
    import xarray as xr

    from appf_uq.study.study import Study

QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)
_PACKAGES = ("appf-uq", "numpy", "scipy", "numba", "OpenDSSDirect.py")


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

    @classmethod
    def of(cls, plan: Plan, design: Design) -> "RunRecord":
        versions = {"python": platform.python_version()}
        for name in _PACKAGES:
            versions[name] = next((d.version for d in metadata.distributions(name=name)), "unknown")
        kind = design.kind or type(plan.sampler).__name__
        return cls(kind, design.replicates, float(design.max_weight), versions=versions)


class Result:
    """The summary of a run. Intervals are 95%, and every table is a fresh copy.

    Failed samples stay out of moments and quantiles. In probabilities they count as safe for the
    estimate and ``ci_low``, and as violations for ``ci_high``.
    """

    def __init__(
        self,
        study: "Study",
        plan: Plan,
        record: RunRecord,
        summary: Summary,
        explanation: Explanation | None = None,
    ) -> None:
        self.study, self.record = study, record
        self._plan, self._summary, self._explanation = plan, summary, explanation
        self._estimates = Estimates(summary, record.max_weight)
        self._tables = Tables(study, self._estimates)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.feeder.name}: {counted(self.samples, 'sample')}, risk {self.risk()}>"
        )

    @property
    def feeder(self) -> Feeder:
        return self.study.feeder

    @property
    def limits(self) -> Limits:
        return self.study.limits

    @property
    def samples(self) -> int:
        """How many were drawn, failed ones included."""
        return self._summary.samples

    @property
    def effective_samples(self) -> float:
        """How many equal samples the weights are worth."""
        return self._estimates.effective_samples

    @property
    def seed(self) -> int:
        return self._plan.seed

    @property
    def run_options(self) -> dict[str, Any]:
        """The arguments of ``study.run`` that draw the same samples."""
        options = dict(vars(self._plan))
        options["rng"] = options.pop("seed")
        return options

    @property
    def failed_count(self) -> int:
        return self._estimates.failed_count

    @property
    def failed(self) -> pd.DataFrame:
        """The samples without a solution, by number: their status and inputs.

        Past about two million values, further ones are only counted, in ``failed_count``.
        """
        return self._tables.failed()

    @property
    def statuses(self) -> dict[str, int]:
        """How many samples ended with each status of the solver."""
        return dict(self._summary.statuses.most_common())

    def risk(self, kind: str = "any", *, limit: str | None = None) -> ProbabilityEstimate:
        """The chance of a violation anywhere.

        ``kind`` is ``any``, ``new`` (where the base case has none), ``existing``, ``worsened`` or
        ``new_or_worsened``. ``limit`` is ``undervoltage``, ``overvoltage``, ``thermal`` or
        ``unbalance``.
        """
        if limit is not None:
            self._tables.checked_limit(limit)
        return self._estimates.risk(kind, limit)

    def risks(self) -> pd.DataFrame:
        """``risk`` by (limit, kind), for the limits that are checked and for ``all``."""
        return self._tables.risks()

    def risk_curve(self, limit: str, *, kind: str = "any") -> pd.DataFrame:
        """The risk if one limit were moved, by threshold. ``new`` omits existing violations."""
        if kind_name(kind) not in ("any", "new"):
            raise ValueError(f"A risk curve is of the kind 'any' or 'new', not {kind!r}.")
        return self._tables.risk_curve(limit, new=kind_name(kind) == "new")

    def violations(self, *, details: bool = False, everywhere: bool = False) -> pd.DataFrame:
        """Risk by (place, limit), highest first, wherever a sample or the base case violates."""
        table = self._tables.violations(everywhere=everywhere)
        return table if details else table[RISK_COLUMNS]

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
        return self._tables.statistics(of, quantiles, details=details)

    def quantile(self, level: float, *, of: str = "voltage") -> pd.DataFrame:
        """One quantile by place with its interval, which is infinite where samples are too few."""
        name, index = self._tables.index(of)
        return pd.DataFrame(vars(self._estimates.quantile(name, level)), index)

    def histograms(self, of: str = "voltage", *, bins: int = 32) -> pd.DataFrame:
        """Shares by place, in equal bins from that place's minimum to its maximum."""
        if not (isinstance(bins, Integral) and 1 <= bins <= 1024):
            raise ValueError(f"bins must be a whole number from 1 to 1024, not {bins!r}.")
        name, index = self._tables.index(of)
        shares = self._summary.histograms[name].rebinned(bins)
        return pd.DataFrame(shares, index).rename_axis(columns="bin")

    def reverse_flow(self) -> ProbabilityEstimate:
        """The chance that the feeder exports power."""
        return self._estimates.outcome("reverse_flow")

    def controls(self) -> pd.DataFrame:
        """Tap numbers and closed capacitor steps by control; if frozen, how often it would move."""
        return self._tables.controls()

    def positions(self) -> pd.DataFrame:
        """The share of solved samples by (control, position)."""
        return self._tables.positions()

    def would_move(self) -> ProbabilityEstimate | None:
        """With frozen controls, the chance that one of them would have acted."""
        if self.study.controls != "frozen":
            return None
        return self._estimates.probability(self._summary.stacked("would_move")[..., -1])

    def worst(self) -> pd.DataFrame:
        """The ten most extreme samples by (limit, sample), worst first: place, value and inputs."""
        return self._tables.worst()

    def inputs(self, sample: int | str = "worst") -> pd.Series:
        """The inputs of a sample: by number, the worst for a limit, or the ``worst`` of all."""
        number = self._sample_number(sample)
        for kept in (self._summary.worst, self._summary.failed):
            if len(rows := np.flatnonzero(kept.get("sample", np.empty(0)) == number)):
                x = kept["inputs"][rows[0]]
                break
        else:
            x = self._plan.design(self.study.inputs).draws(number, number + 1).x[0]
        return pd.Series(x, pd.Index(self.study.input_names, name="input"), name=number, copy=True)

    def _sample_number(self, sample: int | str) -> int:
        if not isinstance(sample, str):
            if not (isinstance(sample, Integral) and 0 <= sample < self.samples):
                raise ValueError(f"Samples run from 0 to {self.samples - 1}; got {sample!r}.")
            return int(sample)
        limit = self.main_limit if sample.lower() == "worst" else sample
        kept = self._summary.worst
        if not kept or not np.any(rows := kept["limit"] == limit_index(limit)):
            raise ValueError(f"No solved sample was checked against the {limit} limit.")
        return int(kept["sample"][rows][0])

    @cached_property
    def main_limit(self) -> str:
        """The limit most often newly broken or worsened; failing that, broken; then, nearest."""

        def rank(check: Any) -> tuple[float, ...]:
            histograms = self._summary.histograms[check.output]
            worst = (histograms.highest if check.side else histograms.lowest)[check.columns]
            nearness = np.max(check.sign * (worst - check.threshold)) / max(check.threshold, 1e-9)
            risks = (self.risk(kind, limit=check.name) for kind in ("new_or_worsened", "any"))
            return (*(risk.probability for risk in risks), nearness)

        return max(self.study.checks, key=rank).name if self.study.checks else "undervoltage"

    def export(self, path: PathLike, sample: int | str = "worst") -> None:
        """Write a .dss script that OpenDSS solves to the voltages of a sample (see ``inputs``)."""
        self.study.export(path, self.inputs(sample).to_numpy())

    def explanation(self) -> Explanation:
        """The main causes and the dependence on the controls' start. The first call solves more."""
        if self._explanation is None:
            self._explanation = explain(self)
        return self._explanation

    def with_explanation(self, explanation: Explanation) -> "Result":
        """The same result with this explanation. ``Explanation()`` is none at all."""
        return Result(self.study, self._plan, self.record, self._summary, explanation)

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the estimates deserve less trust than was asked for."""
        doubts = []
        if not self.record.precise:
            doubts.append(f"The precision asked for was not reached in {self.samples:,} samples.")
        if self._estimates.degenerate:
            doubts.append(
                f"The weights are worth only {self.effective_samples:.0f} equal samples, so means "
                "and central quantiles are unreliable."
            )
        return tuple(doubts)

    def assumptions(self) -> dict[str, str]:
        """Everything that the answer rests on, in words by topic."""
        return study_assumptions(self.study) | run_assumptions(self)

    def answer(self) -> Answer:
        """The finding in plain words: the risk, the worst places, the main causes, caveats."""
        return answer(self)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        from appf_uq.report import write_report

        write_report(self, path)

    def to_csv(self, folder: PathLike) -> None:
        """Write every table into a folder, replacing files of the same names."""
        from appf_uq.study.labelled import write_tables

        write_tables(self, folder)

    def to_xarray(self) -> "xr.Dataset":
        """The statistics and risks as one labelled dataset, with units."""
        from appf_uq.study.labelled import to_dataset

        return to_dataset(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one NetCDF file that :func:`load_result` reopens whole."""
        from appf_uq.study.storage import save

        save(self, path, overwrite=overwrite)

    def repeat(self, **options: Any) -> "Result":
        """Run again with the same draws. It takes ``checkpoint``, ``client`` and ``progress``."""
        return self.study.run(**self.run_options, **options)
