"""Surrogates and sensitivity of a study's voltages, and the main causes of its violations."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq import surrogates
from appf_uq.study.checks import LIMIT_NAMES, in_double
from appf_uq.surrogates.draws import random_scores
from appf_uq.surrogates.models import Runner, whole
from appf_uq.surrogates.shapley import REPLICATES, runs_per_sample, shapley

if TYPE_CHECKING:
    from appf_uq.engine.power_flow import PowerFlow
    from appf_uq.study.explanation import Causes
    from appf_uq.study.study import Study

_TRAINING_TOL_PU = 1e-7
_PILOT_SAMPLES = 512
_CAUSE_NODE_SOLVES = 2**25
"""Power flows times nodes: the work that finding the main causes may take."""
CAUSE_RUNS = 32_768


def fit(
    study: "Study", builder: Any = None, *, samples: int | None = None, rng: Any = None
) -> surrogates.Surrogate:
    """A surrogate of every node's voltage magnitude, by default from ``PolynomialChaos()``.

    Where acting controls move, it is an expansion in the inputs and the controls' positions, to
    which the control rule is applied.
    """
    builder = surrogates.PolynomialChaos() if builder is None else builder
    if isinstance(builder, type) or not hasattr(builder, "fit"):
        raise ValueError(f"fit needs a builder such as PolynomialChaos(), not {builder!r}.")
    rng = np.random.default_rng(rng)
    flow = precise_flow(study)
    if _controls_move(study, flow, rng):
        from appf_uq.study.tap_surrogate import fit_with_taps

        flow = precise_flow(study, outputs=["sensors"])
        surrogate: Any = fit_with_taps(study, flow, builder, samples, rng)
    else:
        surrogate = builder.fit(
            lambda x: flow.solve(study.columns(x)).magnitude_pu,
            study.inputs,
            samples=samples,
            rng=rng,
            outputs=study.nodes,
            unit="pu",
            groups=study.groups,
        )
    judged = study.baseline.judged["magnitude_pu"]
    if isinstance(surrogate, surrogates.Surrogate) and judged.any():
        surrogate._record = replace(surrogate._record, judged=np.array(judged))
    return surrogate


def sensitivity(
    study: "Study",
    method: str = "sobol",
    *,
    by: str = "group",
    samples: int | None = None,
    rng: Any = None,
) -> surrogates.Sensitivity:
    """Indices of every node's voltage magnitude by the study's keys, from power flows alone."""
    flow = precise_flow(study)
    return surrogates.sensitivity(
        lambda x: flow.solve(study.columns(x)).magnitude_pu,
        study.inputs,
        method=method,
        by=by,
        samples=samples,
        rng=rng,
        outputs=study.nodes,
        groups=study.groups,
    )


def causes(study: "Study", *, max_runs: int = CAUSE_RUNS, rng: Any = None) -> "Causes":
    """Each key's share in the variance of each node's voltage, and of each limit's extreme.

    They are Shapley effects, which sum to one even where keys interact through the controls or
    depend on each other. They are sampled from the power flow itself: that costs the same for
    thousands of inputs as for two, and needs no smoothness. It takes at most ``max_runs`` power
    flows, and fewer on a large feeder.
    """
    import pandas as pd

    from appf_uq.study.explanation import Causes

    keys, nodes = list(study.groups), len(study.nodes)
    runs = min(whole("max_runs", max_runs, 1), _CAUSE_NODE_SOLVES // len(study.feeder.nodes))
    samples = runs // runs_per_sample(len(keys))
    if samples < 2 * REPLICATES:
        raise ValueError(
            f"{len(keys):,} keys are too many to compare in {runs:,} power flows. "
            "Join some with each=True, or use study.sensitivity()."
        )
    model = _VoltagesAndExtremes(study)
    runner, groups = Runner(model), list(study.groups.values())
    outputs, rng = nodes + len(model.limits), np.random.default_rng(rng)
    found = shapley(runner, study.inputs, groups, samples, outputs, rng, random_scores)
    # Below the solver's tolerance, an output's variation says nothing about its causes.
    varies = model.highest - model.lowest > 2 * model.flow.tol_pu
    shares = np.maximum(found.values["shapley"], 0) * varies
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    margins = (found.margins["shapley"] * varies).max(axis=0)
    margin = margins[nodes:].max() if model.limits else np.median(margins)
    failed = f", of which {len(runner.failed):,} failed" if len(runner.failed) else ""
    columns = pd.Index(keys, name="input")
    return Causes(
        by_limit=pd.DataFrame(shares[:, nodes:].T, pd.Index(model.limits, name="limit"), columns),
        by_node=pd.DataFrame(shares[:, :nodes].T, pd.Index(study.nodes, name="node"), columns),
        method=(
            f"Shares of variance (Shapley effects) from {runner.runs:,} power flows{failed}, "
            f"to within about {max(np.ceil(100 * margin), 1):.0f} in 100."
        ),
    )


class _VoltagesAndExtremes:
    """A model of the nodes' voltages, followed by the worst value held against each limit."""

    def __init__(self, study: "Study") -> None:
        self._study, self.flow = study, study.power_flow(outputs=in_double(study.checked_outputs))
        self.limits = [name for name in LIMIT_NAMES if any(c.name == name for c in study.checks)]
        size = len(study.nodes) + len(self.limits)
        self.lowest, self.highest = np.full(size, np.inf), np.full(size, -np.inf)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        solution, nodes = self.flow.solve(self._study.columns(x)), len(self._study.nodes)
        y = np.empty((len(x), len(self.lowest)))
        y[:, :nodes], y[:, nodes:] = solution.magnitude_pu, -np.inf
        for check in self._study.checks:
            values = getattr(solution, check.output).take(check.columns, axis=1)
            worst = y[:, nodes + self.limits.index(check.name)]
            np.maximum(
                worst, values.max(axis=1) if check.sign > 0 else -values.min(axis=1), out=worst
            )
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(y))
        self.highest = np.fmax(self.highest, np.fmax.reduce(y))
        return y


def precise_flow(study: "Study", **options: Any) -> "PowerFlow":
    """A power flow whose own error stays below a surrogate's, as far as round-off allows."""
    for tol_pu in (_TRAINING_TOL_PU, 10 * _TRAINING_TOL_PU):
        if tol_pu < study.flow.tol_pu:
            try:
                return study.power_flow(tol_pu=tol_pu, **options)
            except ValueError:  # below the floor of a feeder with a floating section
                continue
    return study.power_flow(**options)


def _controls_move(study: "Study", flow: "PowerFlow", rng: np.random.Generator) -> bool:
    if study.controls != "acting" or not flow.control_names:
        return False
    solution = flow.solve(study.columns(study.inputs.sample(_PILOT_SAMPLES, rng=rng)))
    return bool(np.any(solution.positions[solution.converged] != flow.start))
