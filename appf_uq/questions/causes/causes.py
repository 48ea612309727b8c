"""Which of a study's keys drive its violations, its voltages and its extremes."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from appf_uq.base.arguments import choice, whole_number
from appf_uq.base.codec import Codec
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.base.result import BaseResult, Tables
from appf_uq.base.storage import Format, Schema
from appf_uq.model.criteria import LIMIT_NAMES
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.model.unserved import unserved_note
from appf_uq.questions.causes.violation_causes import ViolationCauses, violation_causes
from appf_uq.questions.causes.violations import NEW, Violations
from appf_uq.questions.risk.definition import adaptive
from appf_uq.surrogates.indices.event_shapley import SharedRuns
from appf_uq.surrogates.indices.result import Request
from appf_uq.surrogates.indices.shapley import REPLICATES, runs_per_sample, shapley
from appf_uq.surrogates.integration_points import random_scores
from appf_uq.surrogates.model_runs import CountedModel

_CAUSE_NODE_SOLVES = 2**25
"""Power flows times nodes: the work that finding the main causes may take."""
CAUSE_RUNS = 32_768


@dataclass(frozen=True, eq=False, repr=False)
class Causes(BaseResult):
    """Shares of the study's keys, which are the columns of every table.

    The tables of violations are None in a result that was stored without them.
    """

    by_limit: pd.DataFrame
    """In the variance of the feeder's most extreme value for each limit."""
    by_node: pd.DataFrame
    """In the variance of each node's voltage magnitude."""
    method: str
    """How those two were found, in a sentence."""
    violations: ViolationCauses | None = None
    """Every event that was examined, with its chance and its shares."""
    caveat: str = ""
    """What all tables leave out, such as load that no source reaches."""

    FORMAT = Format("appf-uq causes", 1)
    TABLES: ClassVar[Tables] = {
        name: attrgetter(name)
        for name in ("by_violation", "by_new_violation", "by_place", "by_limit", "by_node")
    }

    @property
    def headline(self) -> str:
        table, what = self.by_violation, "any violation"
        if table is None or table.loc["any"].isna().all():
            table, what = self.by_node.mean().to_frame("any").T, "the voltages' variance"
        shares = ", ".join(
            f"{key} {share:.0%}" for key, share in table.loc["any"].nlargest(5).items()
        )
        return " ".join([f"Shares in {what}: {shares}.", *self.notes])

    @property
    def by_violation(self) -> pd.DataFrame | None:
        """In whether a violation happens: of ``any`` limit, and of each one."""
        return self._part("by_violation", "shares")

    @property
    def by_new_violation(self) -> pd.DataFrame | None:
        """The same for a violation that is new, or worse than in the base case."""
        return self._part("by_new_violation", "shares")

    @property
    def by_place(self) -> pd.DataFrame | None:
        """The same for the worst places, by (limit, place)."""
        return self._part("by_place", "shares")

    def interval(
        self, table: str = "by_violation"
    ) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        """The lower and upper ends of the 95% intervals of a table of violations."""
        return self._part(table, "low"), self._part(table, "high")

    @property
    def notes(self) -> tuple[str, ...]:
        """The ``caveat``, and why a row of ``by_violation`` is NaN, or is in doubt."""
        events = self._part("by_violation", "events")
        notes = {} if events is None else events["note"]
        by_row = [f"{limit.capitalize()}: {note}" for limit, note in notes.items() if note]
        return tuple(filter(None, [self.caveat, *by_row]))

    def _part(self, table: str, field: str) -> pd.DataFrame | None:
        table = choice("table", table, ("by_violation", "by_new_violation", "by_place"))
        if self.violations is None:
            return None
        whole = getattr(self.violations, field)
        anywhere = whole.index.get_level_values("place") == ""
        if table == "by_place":
            return whole[~anywhere].droplevel("kind")
        kind = "any" if table == "by_violation" else NEW
        return whole[anywhere].droplevel("place").xs(kind, level="kind")


SCHEMAS: dict[str, Schema[Any]] = {
    "Causes": Schema(Causes, "by_limit by_node method violations", optional="caveat"),
    "ViolationCauses": Schema(ViolationCauses, "shares low high events method"),
}
Causes.CODEC = Codec(SCHEMAS)


@takes_job_options
def causes(
    study: FeederModel,
    *,
    max_runs: int = CAUSE_RUNS,
    further_runs: int | None = None,
    search: Sequence[str] | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Causes:
    """Each key's share in the violations, and in the variance of voltages and extremes.

    They are Shapley effects, which sum to one even where keys interact through the controls or
    depend on each other. They are sampled from the power flow itself: that costs the same for
    thousands of inputs as for two, and needs no smoothness.

    Parameters
    ----------
    max_runs : int
        The most power flows that the variances take. A large feeder gets fewer.
    further_runs : int, optional
        The most that the violations take beyond those. By default no more than ``max_runs``.
    search : list of str, optional
        The limits that get importance samples if they are seldom broken. By default all.
    """
    study = study.with_copula("The search for causes", nearly=True)
    limits = study.checked_limits
    if obstacle := too_many_keys(study, whole_number("max_runs", max_runs)):
        raise ValueError(obstacle)
    search = [search] if isinstance(search, str) else limits if search is None else search
    search = [choice("search", name, LIMIT_NAMES) for name in search]
    if further_runs is None:  # on a large feeder, a search takes more than the variances may
        further_runs = min(max_runs, 4 * _runs(study, max_runs))
    further_runs = whole_number("further_runs", further_runs, 0)
    job, runs = Job(threads, checkpoint, client, progress), _runs(study, max_runs)
    purpose = "causes", runs, further_runs, search
    with (
        adaptive(job, study, rng, runs + further_runs, purpose) as (study, rng),
        threadpool_limits(1),
    ):
        return _shares(study, runs, further_runs, search, rng)


def _shares(
    study: FeederModel, runs: int, further_runs: int, search: list[str], rng: np.random.Generator
) -> Causes:
    keys, nodes, limits = list(study.groups), len(study.nodes), study.checked_limits
    samples = runs // runs_per_sample(len(keys))
    model = _VoltagesAndExtremes(study)
    counted, groups = CountedModel(model), list(study.groups.values())
    outputs, seen = nodes + len(limits), SharedRuns()

    def note(replicate: int, scores: np.ndarray, weights: np.ndarray | None) -> None:
        seen.add(replicate, scores, weights, model.broken)

    found = shapley(
        Request(counted, study.inputs, groups, samples, outputs, rng), random_scores, note
    )
    # Below the solver's tolerance, an output's variation says nothing about its causes.
    varies = model.highest - model.lowest > 2 * model.flow.tol_pu
    shares = np.maximum(found.values["shapley"], 0) * varies
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    margins = (found.margins["shapley"] * varies).max(axis=0)
    margin = margins[nodes:].max() if limits else np.median(margins)
    failed = f", of which {len(counted.failed):,} failed" if len(counted.failed) else ""
    columns = pd.Index(keys, name="input")
    return Causes(
        by_limit=pd.DataFrame(shares[:, nodes:].T, pd.Index(limits, name="limit"), columns),
        by_node=pd.DataFrame(shares[:, :nodes].T, pd.Index(study.nodes, name="node"), columns),
        method=(
            f"Shares of variance (Shapley effects) from {counted.runs:,} power flows{failed}, "
            f"to within about {max(np.ceil(100 * margin), 1):.0f} in 100."
        ),
        violations=violation_causes(model.violations, seen, further_runs, search, rng),
        caveat=unserved_note(study.feeder),
    )


def too_many_keys(study: FeederModel, max_runs: int) -> str | None:
    keys, runs = len(study.groups), _runs(study, max_runs)
    if runs // runs_per_sample(keys) >= 2 * REPLICATES:
        return None
    return (
        f"{keys:,} keys are too many to compare in {runs:,} power flows. "
        "Join some with each=True, or use study.sensitivity()."
    )


def _runs(study: FeederModel, max_runs: int) -> int:
    return min(int(max_runs), _CAUSE_NODE_SOLVES // len(study.feeder.nodes))


class _VoltagesAndExtremes(Reading):
    """A model of the nodes' voltages, followed by the worst value held against each limit."""

    def __init__(self, study: FeederModel) -> None:
        super().__init__(study, outputs=study.checked_outputs)
        size = len(study.nodes) + len(study.checked_limits)
        self.lowest, self.highest = np.full(size, np.inf), np.full(size, -np.inf)
        self.violations = Violations(Reading(study, outputs=study.checked_outputs))
        self.violations.reading.flow = self.flow

    def __call__(self, x: np.ndarray) -> np.ndarray:
        solution, nodes = self.solve(x), len(self.study.nodes)
        self.broken = self.violations.of(solution)
        y = np.empty((len(x), len(self.lowest)))
        y[:, :nodes], y[:, nodes:] = solution.typical("magnitude_pu"), -np.inf
        for criterion in self.study.criteria:
            worst = y[:, nodes + self.study.checked_limits.index(criterion.name)]
            np.maximum(worst, criterion.worst(solution), out=worst)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(y))
        self.highest = np.fmax(self.highest, np.fmax.reduce(y))
        return y
