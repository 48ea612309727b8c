"""The methods of a study and of a time series that ask what helps."""

from collections.abc import Callable, Mapping
from typing import Any

from appf_uq.base.arguments import fraction
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.names import Patterns
from appf_uq.base.progress import Progress
from appf_uq.grid.adding.der import DER
from appf_uq.model.carried import sized
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans import choosing, comparing
from appf_uq.questions.plans.alternatives import AS_IS, Alternative, as_alternative, checked_plans
from appf_uq.questions.plans.flexible import flexible_limits
from appf_uq.questions.plans.outages import PRIMARY_LINES, sweep
from appf_uq.questions.risk.plan import Plan, RunOptions
from appf_uq.report.words.assumptions import study_assumptions
from appf_uq.report.words.series import series_assumptions
from appf_uq.study.plans import Choice, FlexibleConnection, Outages, Plans

_FLEXIBLE_SCENARIOS = 20


def _drawn(found: Findings, what: str = "Samples") -> dict[str, str]:
    return {
        what: f"{found.facts['samples']:,}, with the seed {found.facts['seed']}, the same for all."
    }


def _plan_words(named: Mapping[str, Alternative]) -> dict[str, str]:
    return {f"Plan {name}": f"{plan}." for name, plan in named.items() if name != AS_IS}


def _cost_words(minimise: Any) -> str:
    if isinstance(minimise, Mapping):
        return " + ".join(f"{weight:g} × {name}" for name, weight in minimise.items())
    return "A function of the settings" if callable(minimise) else str(minimise)


def with_plan(study: Any, plan: Any) -> Any:
    """The same study on the feeder as this plan leaves it, for any further question."""
    if study.readings is not None:
        raise ValueError("The readings are of the feeder as it is. Compare plans with study.plans.")
    plan = as_alternative(plan)
    inputs = {**study.variations, **sized(plan.sizes)}
    return study.replace(feeder=plan.applied_to(study.feeder), inputs=inputs)


@takes_job_options
def plans(
    study: FeederModel,
    plans: Mapping[str, Any],
    *,
    samples: int = 2000,
    sampler: Any = "lhs",
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Plans:
    """Compare named alternatives with the feeder as it is, on the same samples.

    Parameters
    ----------
    plans : dict
        By name: OpenDSS commands, DER to add, a list of both, a dict of settings, another feeder,
        or an :class:`Alternative`, which takes all of these and a cost.
    samples : int
    sampler : str or Sampler
        Any of a run's that has no weights.
    """
    job, named = Job(threads, checkpoint, client, progress), checked_plans(plans)
    draws = Plan.of(RunOptions(samples, sampler, job.seed(rng)))
    found = comparing.compare_plans(study, named, draws, job)
    return Plans.of(found, _plan_words(named) | study_assumptions(study) | _drawn(found))


@takes_job_options
def outages(
    study: FeederModel,
    elements: Patterns = PRIMARY_LINES,
    *,
    samples: int = 200,
    sampler: Any = "lhs",
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Outages:
    """Take out each element in turn, and rank them by unserved load and by violations.

    Parameters
    ----------
    elements : str or list of str
        Patterns of lines, transformers, capacitors, reactors and generators. ``"primary"`` stands
        for the closed lines of the primary.
    samples, sampler
        For each outage, as in ``plans``.
    """
    job = Job(threads, checkpoint, client, progress)
    found = sweep(study, elements, Plan.of(RunOptions(samples, sampler, job.seed(rng))), job)
    return Outages.of(found, study_assumptions(study) | _drawn(found))


@takes_job_options
def choose(
    study: FeederModel,
    settings: Mapping[str, Any],
    *,
    minimise: str | Mapping[str, float] | Callable[[dict[str, Any]], float] = "loss_kw",
    risk: float = 0.05,
    kind: str = "any",
    samples: int | None = None,
    max_trials: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Choice:
    """The settings with the least cost among those whose risk stays under a bound.

    Parameters
    ----------
    settings : dict
        Named as in :class:`Alternative`, each with a range as a tuple, or a list of choices.
    minimise : str, dict or callable
        ``"loss_kw"``, ``"curtailed_kw"``, ``"expected_violations"`` or a setting; weights of these,
        where a negative one maximises, as does a minus sign before a name;
        or a function of the settings' dictionary.
    risk : float
        The bound. That it is met is claimed with 95% confidence.
    kind : {"any", "new_or_worsened"}
        The violations that count.
    samples : int, optional
        For each trial: 2,000, or more for a small risk. Five times as many confirm the choice.
    max_trials : int, optional
        About so many search the settings, and as many again may settle the choice. By default 20,
        and 30 for each setting.
    """
    job = Job(threads, checkpoint, client, progress)
    found = choosing.choose(
        study, settings, minimise, risk, kind, samples, max_trials, job.seed(rng), job
    )
    words = {
        "Settings": "; ".join(
            f"{name} from {own[0]} to {own[1]}" if isinstance(own, tuple) else f"{name} among {own}"
            for name, own in settings.items()
        ),
        "Cost": f"{_cost_words(minimise)}.",
        "Samples": f"{found.facts['search_samples']:,} for each trial, "
        f"with the seed {found.facts['seed']}.",
    }
    return Choice.of(found, words | study_assumptions(study))


@takes_job_options
def series_plans(
    series: Any,
    plans: Mapping[str, Any],
    *,
    scenarios: int | None = None,
    sampler: Any = "srs",
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Plans:
    """Compare named alternatives on the same scenarios. The risk is that of breaking a rule.

    Parameters
    ----------
    plans : dict
        As in ``Study.plans``.
    scenarios, sampler
        As in ``run``.
    """
    job, named = Job(threads, checkpoint, client, progress), checked_plans(plans)
    found = comparing.compare_plans(
        series, named, series.plan(scenarios, sampler, job.seed(rng)), job
    )
    return Plans.of(
        found, _plan_words(named) | series_assumptions(series) | _drawn(found, "Scenarios")
    )


@takes_job_options
def flexible(
    series: Any,
    der: DER,
    *,
    risk: float = 0.05,
    scenarios: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> FlexibleConnection:
    """The most that a plant may give or draw at each step without a new or worse violation.

    Parameters
    ----------
    der : DER
        PV, wind or a charger, with its place. It follows the profiles that match its name.
    risk : float
        The share of scenarios in which the fixed cap, or an hour's limit, may be too high.
    scenarios : int, optional
        By default 20, or more for a smaller risk.
    """
    job = Job(threads, checkpoint, client, progress)
    if scenarios is None and series.input_names:
        scenarios = max(_FLEXIBLE_SCENARIOS, round(1 / fraction("risk", risk)))
    found = flexible_limits(series, der, risk, series.plan(scenarios, "srs", job.seed(rng)), job)
    rule = "Each step is judged against itself without the plant. No duration rule applies."
    return FlexibleConnection.of(
        found, series_assumptions(series) | {"Rules": rule} | _drawn(found, "Scenarios")
    )
