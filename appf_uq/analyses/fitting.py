"""Surrogates and sensitivity of a study's voltages."""

from typing import Any

import numpy as np

from appf_uq import surrogates
from appf_uq.analyses.tap_surrogate import fit_with_taps
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading

_TRAINING_TOLERANCES_PU = 1e-7, 1e-6
_PILOT_SAMPLES = 512


def fit(
    study: FeederModel, builder: Any = None, *, samples: int | None = None, rng: Any = None
) -> surrogates.Surrogate:
    """A surrogate of every node's voltage magnitude, by default from ``PolynomialChaos()``.

    Where acting controls move, it is an expansion in the inputs and the controls' positions, to
    which the control rule is applied.
    """
    builder = surrogates.PolynomialChaos() if builder is None else builder
    if isinstance(builder, type) or not hasattr(builder, "fit"):
        raise ValueError(f"fit needs a builder such as PolynomialChaos(), not {builder!r}.")
    rng = np.random.default_rng(rng)
    model = precise_model(study)
    if _controls_move(model, rng):
        surrogate: Any = fit_with_taps(
            precise_model(study, outputs=["sensors"]), builder, samples, rng
        )
    else:
        names: dict[str, Any] = {"outputs": study.nodes, "unit": "pu", "groups": study.groups}
        surrogate = builder.fit(model, study.inputs, samples=samples, rng=rng, **names)
    judged = study.baseline.judged["magnitude_pu"]
    if isinstance(surrogate, surrogates.Surrogate) and judged.any():
        return surrogate.judging(np.array(judged))
    return surrogate


def sensitivity(
    study: FeederModel,
    method: str = "sobol",
    *,
    by: str = "group",
    samples: int | None = None,
    rng: Any = None,
) -> surrogates.Sensitivity:
    """Indices of every node's voltage magnitude by the study's keys, from power flows alone."""
    return surrogates.sensitivity(
        precise_model(study),
        study.inputs,
        method=method,
        by=by,
        samples=samples,
        rng=rng,
        outputs=study.nodes,
        groups=study.groups,
    )


def precise_model(study: FeederModel, **options: Any) -> Reading:
    """Voltages whose own error stays below a surrogate's, as far as round-off allows."""
    least_pu = 0.0 if study.flow.solver == "opendss" else study.flow.least_tol_pu
    allowed = [tol_pu for tol_pu in _TRAINING_TOLERANCES_PU if tol_pu >= least_pu]
    return Reading(study, tol_pu=min([study.flow.tol_pu, *allowed]), **options)


def _controls_move(model: Reading, rng: np.random.Generator) -> bool:
    if not model.study.controls_act:
        return False
    solution = model.solve(model.study.inputs.sample(_PILOT_SAMPLES, rng=rng))
    return bool(np.any(solution.positions[solution.converged] != model.flow.start))
