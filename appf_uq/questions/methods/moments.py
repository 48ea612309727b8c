"""The moments of every node's voltage, by methods that need few power flows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from appf_uq import samplers
from appf_uq.base.arguments import choice, in_order
from appf_uq.model.criteria import worst_values
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import outputs_of
from appf_uq.model.unserved import warn_of_unserved
from appf_uq.questions.fits.fitting import controls_moved, precise_model
from appf_uq.samplers.estimates.intervals import FEW_HITS

_OPTIONS = {
    "point-estimate": ("scheme",),
    "cumulants": ("quantiles", "below_pu", "above_pu"),
    "control-variates": ("samples", "control", "rng"),
}
_SAMPLES, _PILOT_SAMPLES = 1024, 64


def moments(study: FeederModel, method: str | None = None, **options: Any) -> pd.DataFrame:
    """Each node's ``mean_pu``, ``std_pu`` and ``skewness``. ``attrs["power_flows"]`` is the cost.

    ``"point-estimate"`` takes a ``scheme``, ``"cumulants"`` takes ``quantiles``, ``below_pu`` and
    ``above_pu``, and ``"control-variates"`` takes ``samples``, ``control`` and ``rng``. The default
    is the last, which alone holds whatever the feeder does, unless the options name another.
    """
    if method is None:
        named = (name for name, known in _OPTIONS.items() if set(known) & set(options))
        method = next(named, "control-variates")
    method = choice("method", method, _OPTIONS)
    for name in sorted(set(options) - set(_OPTIONS[method])):
        raise ValueError(f"{method} has no option {name!r}. It takes {_OPTIONS[method]}.")
    for name in ("below_pu", "above_pu"):
        if hasattr(limit := options.get(name), "keys"):
            options[name] = np.ravel(in_order(name, limit, study.nodes, "study.nodes", others=True))
    warn_of_unserved(study.feeder)
    study = study.with_copula("A method of moments")
    flows = moved = failed = hunting = 0

    precise = precise_model(study, outputs_of(study, None))

    def model(x: np.ndarray) -> np.ndarray:
        nonlocal flows, moved, failed, hunting
        solution = precise.solve(x)
        flows, failed = flows + len(solution), failed + int(np.sum(~solution.solved))
        moved += int(controls_moved(study, solution).sum())
        hunting += int(np.sum(solution.solved & ~solution.converged))
        return worst_values(solution, "magnitude_pu", study.bounds("magnitude_pu"))

    if method == "control-variates":
        options.setdefault("samples", _SAMPLES + 2 * len(study.inputs) * (len(study.inputs) > 128))
        found = samplers.control_variates(model, study.inputs, **options)
        columns = _columns(found.mean.value, found)
        columns |= {"ci_low": found.mean.ci_low, "ci_high": found.mean.ci_high}
        if study.controls_act and moved < FEW_HITS:
            samplers.SamplingWarning.issue(
                f"Controls moved in only {moved} of {flows:,} power flows. If they move rarely, "
                "the intervals are too narrow. Use more samples, or controls='frozen'."
            )
    else:
        if method == "cumulants":
            columns = _cumulant_columns(samplers.cumulants(model, study.inputs), **options)
        else:
            estimate = samplers.point_estimate(model, study.inputs, **options)
            columns = _columns(estimate.mean, estimate)
        if study.controls_act and not moved:  # inputs may do together what none does alone
            model(study.inputs.sample(_PILOT_SAMPLES, rng=0))
        if moved:
            samplers.SamplingWarning.issue(
                f"Taps or capacitors move, and method={method!r} cannot follow their steps, so "
                "its moments may be far off. Use study.run(), or controls='frozen'."
            )
        if failed:
            samplers.SamplingWarning.issue(
                f"{failed} of {_PILOT_SAMPLES} random samples have no solution, which "
                f"method={method!r} does not see. Use study.run()."
            )
    if hunting:
        samplers.SamplingWarning.issue(
            f"The controls never come to rest in {hunting:,} of {flows:,} power flows. As in a "
            "run, each node counts with its worst value among their states."
        )
    table = pd.DataFrame(columns, pd.Index(study.nodes, name="node"))
    table.attrs.update(power_flows=flows, failed=failed, hunting=hunting)
    return table


def _columns(mean: np.ndarray, found: Any) -> dict[str, np.ndarray]:
    return {"mean_pu": mean, "std_pu": found.std, "skewness": found.skewness}


def _cumulant_columns(
    found: samplers.Cumulants,
    quantiles: ArrayLike = (0.01, 0.99),
    below_pu: ArrayLike | None = None,
    above_pu: ArrayLike | None = None,
) -> dict[str, np.ndarray]:
    columns = _columns(found.mean, found) | {"excess_kurtosis": found.excess_kurtosis}
    for level in np.ravel(quantiles).tolist():
        values = found.quantile(level)
        columns[f"q{100 * level:02g}_pu"] = values
    if below_pu is not None:
        columns["chance_below"] = found.below(below_pu)
    if above_pu is not None:
        columns["chance_above"] = found.above(above_pu)
    return columns
