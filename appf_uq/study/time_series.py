"""The time series that users hold, and the result of its run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.files import PathLike
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.base.result import BaseResult, Tables
from appf_uq.base.words import counted, listing
from appf_uq.formats import series_file
from appf_uq.formats.summaries import series_summary
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.questions.plans.alternatives import Alternative, as_alternative
from appf_uq.questions.plans.trials import on_same_scenarios
from appf_uq.questions.plans.two_series import difference
from appf_uq.questions.risk.plan import Plan, RunOptions
from appf_uq.questions.series import causes, running
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.record import SeriesRecord
from appf_uq.report.drawing import series_figures
from appf_uq.report.pages.series import write_series_report
from appf_uq.report.words import series as series_words
from appf_uq.report.words.assumptions import assumptions_view
from appf_uq.study import decisions

DEFAULT_SCENARIOS = 100
MAX_SCENARIOS = 1_000_000


class TimeSeries(SeriesModel):
    """A feeder over time, in which each step starts from the taps and capacitors of the one before.

    It is a model: ``series(x)`` maps (scenarios, inputs) to (scenarios, ``series.metrics``).

    Parameters
    ----------
    feeder : Feeder
    inputs : dict, optional
        They multiply the shapes. :func:`vary` is drawn once for each scenario, while :func:`noise`,
        :func:`resample_days`, :func:`pool` and :func:`charging` act within it.
    shapes : {"yearly", "daily", None}
        Which of the circuit's own shapes the devices follow.
    profiles : Profiles or dict, optional
        Your own, by pattern.
    steps, step_minutes, begin : optional
        The clock. By default that of the profiles, or else of the shapes.
    rules : optional
        For how long a limit may be passed.
    without : str or list of str
        Patterns of devices whose power is zero.
    start : str or dict
        The state of the controls before the first step.
    uncertainty : bool
        False holds each input at its mean.
    **options
        ``limits``, ``correlation`` and the solver's options, as in :class:`Study`.
    """

    def plan(self, scenarios: int | None, sampler: Any, rng: Any) -> Plan:
        usual = DEFAULT_SCENARIOS if self.input_names else 1
        count = whole_number(
            "scenarios", usual if scenarios is None else scenarios, 1, MAX_SCENARIOS
        )
        return Plan.of(RunOptions(count, sampler, rng))

    @takes_job_options
    def run(
        self,
        scenarios: int | None = None,
        *,
        sampler: Any = "srs",
        rng: Any = None,
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> "SeriesResult":
        """Solve many scenarios, and summarise them.

        Parameters
        ----------
        scenarios : int, optional
            By default 100, or one if nothing is uncertain.
        sampler : str or Sampler
            Any of a study's that has no weights.
        """
        job = Job(threads, checkpoint, client, progress)
        found = running.run(self, plan := self.plan(scenarios, sampler, job.seed(rng)), job)
        if found.failed_steps:
            Doubt.issue(
                f"{counted(found.failed_steps, 'step')} had no solution. They count as "
                "violations; result.failed lists the first."
            )
        return SeriesResult(self, plan, found.record, found.tally, found.fan)

    def _repr_html_(self) -> str:
        return assumptions_view(self, series_words.series_assumptions(self))

    fit = causes.fit
    sensitivity = causes.sensitivity
    plans = decisions.series_plans
    flexible = decisions.flexible


class SeriesResult(SeriesRecord, BaseResult):
    """Print it for a summary."""

    series: TimeSeries

    FORMAT = series_file.FORMAT
    TABLES: ClassVar[Tables] = {
        "scenarios": SeriesRecord.scenarios,
        "statistics": SeriesRecord.statistics,
        "rules": SeriesRecord.rules,
        "by_class": SeriesRecord.by_class,
        "violations": SeriesRecord.violations,
        "when_by_hour": SeriesRecord.when,
        "when_by_days": lambda record: record.when("days"),
        "operations": SeriesRecord.operations,
        "batteries": lambda record: record.batteries() if record.has_batteries else None,
        "state_of_charge": lambda record: (
            record.state_of_charge() if record.has_batteries else None
        ),
        "calendar": SeriesRecord.calendar,
        "duration_curves": SeriesRecord.duration_curves,
        "worst_day": SeriesRecord.worst_day,
        "worst": SeriesRecord.worst,
        "failed": lambda record: record.failed,
    }

    @property
    def headline(self) -> str:
        scenarios = counted(self.samples, "scenario")
        return f"SeriesResult of {self.feeder.name}: {scenarios}, risk {self.risk()}"

    def __str__(self) -> str:
        return str(self.answer())

    def compare(
        self,
        other: Any = None,
        *,
        without: str | Sequence[str] = (),
        threads: int | None = None,
        checkpoint: CheckpointPlace = None,
        client: Any = None,
        progress: Progress = False,
    ) -> pd.DataFrame:
        """Each metric less that of a plan, or of this feeder ``without`` some devices.

        The plan is any that ``plans`` takes, such as another feeder, and gets the same scenarios.
        It may also be a result of the same draws. The other options are those of ``run``.
        """
        if other is None and not without:
            raise ValueError("Compare with a feeder, a plan, a result, or without='pvsystem.*'.")
        plan = Alternative()
        if not isinstance(other, SeriesResult):
            plan = plan if other is None else as_alternative(other)
            changes = {"without": without} if without or plan.feeder else {}
            series = on_same_scenarios(self.series, plan, **changes)
            job = vars(Job(threads, checkpoint, client, progress))
            other = series.run(self.samples, sampler=self.plan.sampler, rng=self.seed, **job)
        table, feeder = difference(self, other), other.feeder
        name = (
            "the same feeder"
            if feeder is self.feeder
            else f"the other feeder ({feeder.path.name if feeder.path else feeder.name})"
        )
        if parts := replace(plan, feeder=None).parts:
            name = f"{name if plan.feeder else 'the feeder'} with {listing(parts, 3, '; ')}"
        absent = other.series.absent
        table.attrs["other"] = name + f" without {listing(absent, 2)}" * bool(absent)
        table.attrs["unserved_kw"] = {"this": self.unserved_kw, "other": other.unserved_kw}
        warn_of_unserved(self.feeder, "In this feeder, ")
        if feeder is not self.feeder:
            warn_of_unserved(feeder, f"In {name}, ")
        if other.unserved_kw:
            table.attrs["other"] += f", which leaves {other.unserved_kw:,.4g} kW unserved"
        return table

    def export(self, path: PathLike, scenario: int, step: int, *, overwrite: bool = False) -> None:
        """Write a .dss script that OpenDSS solves to the voltages at one step of one scenario."""
        self.series.export(path, step, self.scenario_inputs(scenario), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The figures of the summary, as plain values."""
        return series_summary(self, self.answer(), self.assumptions())

    _stored = series_file.encode
    answer = series_words.series_answer
    assumptions = series_words.result_assumptions
    report = write_series_report
    plot_calendar = series_figures.calendar_figure
    plot_durations = series_figures.duration_figure
    plot_worst_day = series_figures.day_figure
    plot_map = series_figures.hours_map
