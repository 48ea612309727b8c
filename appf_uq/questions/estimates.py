"""What readings tell: the spreads before and after them, and where one more meter helps most."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.job import Job, Worker
from appf_uq.base.tally import Tally
from appf_uq.jit.lanes import Array
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.readings.posterior import Posterior
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.paired import chance_of
from appf_uq.questions.risk.definition import runner_for
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube

MAX_ROWS = 5 * 10**6
"""Times by nodes, and a tenth of samples by nodes."""
_NEXT_METERS = 10
_USUAL_STD_PU, _CURRENT_STD = 2e-3, 0.01
_LEVELS = 0.025, 0.975
_INDEXED_BY = {"times": [], "voltages": ["node"], "inputs": ["input"]}
_INDEXED_BY |= {"readings": ["place"], "next_meters": ["place"]}
_OF_THE_CHAINS = {"gaussian_share": "first_share", "chain_steps": "steps", "chain_memory": "memory"}


class _Sampled(NamedTuple):
    x: Array
    voltage_pu: Array
    loading_pu: Array
    severity: Array
    """The worst new or worse violation, or the nearest to one, in units of "worsened"."""
    risk: list[float]
    """With its interval, and the number of samples that have no solution."""


def _sampled(study: FeederModel, samples: int, seed: int) -> _Sampled:
    draws = LatinHypercube().design(study.inputs, samples, rng=seed).draws()
    flow = study.power_flow(outputs=("magnitude_pu", "loading_pu", *study.checked_outputs))
    solution = flow.solve_block(study.columns(draws.x))
    violates, severity, solved = ~solution.solved, np.full(samples, -1e3), solution.solved
    for each in study.criteria:
        violates |= (each.excess(solution) > 0).any(axis=1)
        excess = each.excess(solution, "new_or_worsened").max(axis=1)
        severity = np.fmax(severity, excess / (each.worsened_by or 1.0))
    if solved.sum() < 2:
        raise ValueError("Hardly any sample has a solution. Check the inputs' sizes.")
    risk = chance_of(violates, draws.replicate)
    voltage_pu, loading_pu = (solution.typical(n)[solved] for n in ("magnitude_pu", "loading_pu"))
    figures = [risk.value, risk.ci_low, risk.ci_high, np.sum(~solved)]
    return _Sampled(draws.x, voltage_pu, loading_pu, severity[solved], list(map(float, figures)))


class _Estimating(Worker[tuple[FeederModel, list[pd.DataFrame], FeederModel | None, int, int]]):
    """Of the study without readings, each time's readings, and the study with the only ones."""

    @property
    def before(self) -> _Sampled:
        prior, _, _, samples, seed = self._plan
        return self._built("before", lambda: _sampled(prior, samples, seed))

    def tally(self, task: range) -> Tally:
        prior, times, given, samples, seed = self._plan
        k, tally = task.start // samples, Tally(Counter(solved=samples))
        try:
            now = given or prior.given(times[k])
            tables, reason = _tables(now, self.before, _sampled(now, samples, seed)), ""
        except ValueError as error:
            tables, reason = {}, str(error)
        tally.keep("reasons", {"reason": np.array([reason])})
        for name, table in tables.items():
            columns = table.assign(time=k).items()
            tally.keep(name, {column: np.array(values.tolist()) for column, values in columns})
        return tally


def estimate(
    prior: FeederModel,
    readings: pd.DataFrame,
    given: FeederModel | None,
    samples: int,
    seed: int,
    job: Job,
) -> Findings:
    """``given`` is the study with these readings, if there is one already."""
    by_time, nodes = dict(list(readings.groupby("time", sort=False))), np.array(prior.nodes, object)
    samples = whole_number("samples", samples, 32, max(10 * MAX_ROWS // len(nodes), 1000))
    if len(by_time) * len(nodes) > MAX_ROWS:
        raise ValueError(f"Times by nodes may be {MAX_ROWS:,} at most. Take fewer times.")
    times, planned = pd.Index(list(by_time), name="time"), len(by_time) * samples
    given = given if len(times) == 1 else None
    worker = _Estimating((prior, list(by_time.values()), given, samples, seed))
    facts = {"samples": samples, "seed": seed, "risk_before": worker.before.risk[:3]}
    draws, purpose = (
        Plan(samples, LatinHypercube(), seed),
        ["estimate", readings.to_csv(index=False)],
    )
    with (
        warnings.catch_warnings(action="ignore", category=Doubt),  # The answer names bad readings.
        runner_for(job, prior, draws, planned, None, purpose) as runner,
    ):
        tasks = (range(k, k + samples) for k in range(0, planned, samples))
        total = runner.run(_Estimating.tally, worker, tasks, Tally)
    if all(reasons := total.rows("reasons")["reason"].tolist()):
        raise ValueError(reasons[0])
    tables = {}
    for name, index in _INDEXED_BY.items():
        table = pd.DataFrame(total.rows(name)).assign(time=lambda own: times[own["time"]])
        if index == ["node"]:
            table["node"] = nodes[table["node"]]
        tables[name] = table.set_index(["time", *index])
    tables["times"] = tables["times"].reindex(times).assign(reason=reasons)
    return Findings(prior.feeder, tables, facts)


def _tables(now: FeederModel, before: _Sampled, after: _Sampled) -> dict[str, pd.DataFrame]:
    def spreads(first: Array, last: Array, unit: str) -> dict[str, Array]:
        return {
            f"{name}{when}{unit}": getattr(values, name)(axis=0, dtype=float)
            for when, values in (("", last), ("_before", first))
            for name in ("mean", "std")
        }

    low, high = np.quantile(after.voltage_pu, _LEVELS, axis=0, method="weibull")
    columns = spreads(before.voltage_pu, after.voltage_pu, "_pu") | {"low_pu": low, "high_pu": high}
    voltages = pd.DataFrame(columns).reset_index(names="node")
    inputs = pd.DataFrame({"input": now.input_names, **spreads(before.x, after.x, "")})
    inputs["narrowed_by"] = (1 - inputs["std"] / inputs["std_before"]).clip(0).fillna(0)
    assert now.readings is not None
    judged = now.readings.assign(expected=np.nan, off_by=np.nan, used=True, suspect="")
    summary = dict(zip(("probability", "ci_low", "ci_high", "failed"), after.risk, strict=True))
    varies = voltages[voltages["std_before_pu"] > 10 * now.flow.tol_pu]
    summary["narrowing"] = (varies["std_before_pu"] / varies["std_pu"].clip(1e-9)).median()
    summary |= dict.fromkeys(_OF_THE_CHAINS, np.nan)
    if isinstance(law := now.inputs, Posterior):
        judged.loc[law.readings.index] = law.readings
        summary |= {name: getattr(law.chains, own) for name, own in _OF_THE_CHAINS.items()}
    summary["left_out"] = (~judged["used"]).sum()
    summary["unread_controls"] = len(now.feeder.controls) - len(now.held)
    return {
        "times": pd.DataFrame([summary]),
        "voltages": voltages,
        "inputs": inputs.sort_values("narrowed_by", ascending=False, kind="stable"),
        "readings": judged.drop(columns="time"),
        "next_meters": _next_meters(now, after),
    }


def _next_meters(now: FeederModel, after: _Sampled) -> pd.DataFrame:
    """By the share of the severity's variance that a reading would explain, if it were linear."""
    assert now.readings is not None
    known = now.readings["std"][now.readings["quantity"] == "voltage_pu"]
    centred, shares = after.severity - after.severity.mean(), Counter[tuple[str, str]]()

    def candidates() -> Iterator[tuple[Any, ...]]:
        yield (
            "voltage_pu",
            now.nodes,
            after.voltage_pu,
            known.median() if len(known) else _USUAL_STD_PU,
        )
        yield (
            "current_a",
            now.flow.branches,
            after.loading_pu,
            _CURRENT_STD * after.loading_pu.mean(0),
        )

    for quantity, places, values, std in candidates():
        values = values - values.mean(axis=0, dtype=float)
        variance = ((values**2).mean(axis=0) + std**2) * (centred**2).mean()
        explained = (centred @ values / len(values)) ** 2 / np.maximum(variance, 1e-300)
        shares.update({(place, quantity): v for place, v in zip(places, explained, strict=True)})
    rows = [(*key, share) for key, share in shares.most_common(_NEXT_METERS)]
    return pd.DataFrame(rows, columns=["place", "quantity", "explains"])
