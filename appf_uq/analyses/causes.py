"""Which of a study's keys drive its voltages, and the extremes that are held against limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.model.checks import in_double
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.surrogates.integration_points import random_scores
from appf_uq.surrogates.model_runs import CountedModel
from appf_uq.surrogates.shapley import REPLICATES, runs_per_sample, shapley

_CAUSE_NODE_SOLVES = 2**25
"""Power flows times nodes: the work that finding the main causes may take."""
CAUSE_RUNS = 32_768


@dataclass(frozen=True, eq=False)
class Causes:
    """Shares of variance by the study's keys, which are the columns of both tables."""

    by_limit: pd.DataFrame
    """Of the feeder's most extreme value for each limit, such as ``overvoltage``."""
    by_node: pd.DataFrame
    """Of each node's voltage magnitude."""
    method: str
    """How they were found, in a sentence."""


def causes(study: FeederModel, *, max_runs: int = CAUSE_RUNS, rng: Any = None) -> Causes:
    """Each key's share in the variance of each node's voltage, and of each limit's extreme.

    They are Shapley effects, which sum to one even where keys interact through the controls or
    depend on each other. They are sampled from the power flow itself: that costs the same for
    thousands of inputs as for two, and needs no smoothness. It takes at most ``max_runs`` power
    flows, and fewer on a large feeder.
    """
    keys, nodes, limits = list(study.groups), len(study.nodes), study.checked_limits
    if obstacle := too_many_keys(study, whole_number("max_runs", max_runs)):
        raise ValueError(obstacle)
    samples = _runs(study, max_runs) // runs_per_sample(len(keys))
    model = _VoltagesAndExtremes(study)
    counted, groups = CountedModel(model), list(study.groups.values())
    outputs, rng = nodes + len(limits), np.random.default_rng(rng)
    found = shapley(counted, study.inputs, groups, samples, outputs, rng, random_scores)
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
        super().__init__(study, outputs=in_double(study.checked_outputs))
        size = len(study.nodes) + len(study.checked_limits)
        self.lowest, self.highest = np.full(size, np.inf), np.full(size, -np.inf)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        solution, nodes = self.solve(x), len(self.study.nodes)
        y = np.empty((len(x), len(self.lowest)))
        y[:, :nodes], y[:, nodes:] = solution.magnitude_pu, -np.inf
        for check in self.study.checks:
            worst = y[:, nodes + self.study.checked_limits.index(check.name)]
            np.maximum(worst, check.worst(solution), out=worst)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(y))
        self.highest = np.fmax(self.highest, np.fmax.reduce(y))
        return y
