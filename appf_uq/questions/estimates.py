"""What readings tell: the spreads before and after them, and where one more meter helps most."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.arguments import whole_number
from appf_uq.base.doubts import Doubt
from appf_uq.base.progress import Progress, ProgressBar
from appf_uq.jit.lanes import Array
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.readings.posterior import Posterior
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.paired import chance_of
from appf_uq.samplers import LatinHypercube

MAX_ROWS = 5 * 10**6
"""Times by nodes, and a tenth of samples by nodes."""
_NEXT_METERS = 10
_USUAL_STD_PU, _CURRENT_STD = 2e-3, 0.01
_LEVELS = 0.025, 0.975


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


def estimate(
    prior: FeederModel,
    readings: pd.DataFrame,
    given: FeederModel | None,
    samples: int,
    seed: int,
    progress: Progress,
) -> Findings:
    """``given`` is the study with these readings, if there is one already."""
    times, nodes = list(readings.groupby("time", sort=False)), len(prior.nodes)
    samples = whole_number("samples", samples, 32, max(10 * MAX_ROWS // nodes, 1000))
    if len(times) * nodes > MAX_ROWS:
        raise ValueError(f"Times by nodes may be {MAX_ROWS:,} at most. Take fewer times.")
    before, found, reasons = _sampled(prior, samples, seed), {}, {}
    show = ProgressBar() if progress is True else progress or (lambda *_: None)
    with warnings.catch_warnings(action="ignore", category=Doubt):  # The answer names bad readings.
        for done, (time, own) in enumerate(times):
            show(done * samples, len(times) * samples)
            try:
                now = given if given and len(times) == 1 else prior.given(own)
                found[time] = _tables(now, before, _sampled(now, samples, seed))
            except ValueError as error:
                reasons[time] = str(error)
    show(len(times) * samples, len(times) * samples)
    if not found:
        raise ValueError(next(iter(reasons.values())))
    tables = {
        name: pd.concat({time: own[name] for time, own in found.items()}, names=["time"])
        for name in next(iter(found.values()))
    }
    by_time = tables["times"].droplevel(1).reindex([time for time, _ in times])
    tables["times"] = by_time.assign(reason=[reasons.get(time, "") for time in by_time.index])
    facts = {"samples": samples, "seed": seed, "risk_before": before.risk[:3]}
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
    voltages = pd.DataFrame(columns, pd.Index(now.nodes, name="node"))
    inputs = pd.DataFrame(spreads(before.x, after.x, ""), pd.Index(now.input_names, name="input"))
    inputs["narrowed_by"] = (1 - inputs["std"] / inputs["std_before"]).clip(0).fillna(0)
    assert now.readings is not None
    judged = now.readings.assign(expected=np.nan, off_by=np.nan, used=True, suspect="")
    summary = dict(zip(("probability", "ci_low", "ci_high", "failed"), after.risk, strict=True))
    varies = voltages[voltages["std_before_pu"] > 10 * now.flow.tol_pu]
    summary["narrowing"] = (varies["std_before_pu"] / varies["std_pu"].clip(1e-9)).median()
    if isinstance(law := now.inputs, Posterior):
        judged.loc[law.readings.index] = law.readings
        summary |= {"gaussian_share": law.chains.first_share, "chain_steps": law.chains.steps}
        summary |= {"chain_memory": law.chains.memory}
    return {
        "times": pd.DataFrame([summary | {"left_out": (~judged["used"]).sum()}]),
        "voltages": voltages,
        "inputs": inputs.sort_values("narrowed_by", ascending=False, kind="stable"),
        "readings": judged.drop(columns="time").set_index("place"),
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
    return pd.DataFrame(rows, columns=["place", "quantity", "explains"]).set_index("place")
