"""Surrogates and sensitivity of a study's outputs."""

from typing import Any

import numpy as np

from appf_uq import surrogates
from appf_uq.base.arguments import whole_number
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.engine.solution import Solution
from appf_uq.grid.devices import WindTurbine
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Output, Outputs, OverStates, Reading, outputs_of
from appf_uq.model.unserved import unserved_note, warn_of_unserved
from appf_uq.questions.fits.held_controls import PILOT_SAMPLES, input_shares
from appf_uq.questions.fits.tap_fitting import fit_with_taps
from appf_uq.questions.risk.definition import adaptive
from appf_uq.surrogates.builders.builder import Builder
from appf_uq.surrogates.polynomials.recurrence import Curves
from appf_uq.surrogates.tails import Tails
from appf_uq.surrogates.training import Training

_USUAL_SAMPLES = 4096
"""What the progress counts towards, where a method chooses its own number."""
_MOST_SAMPLES = 10**7
_TRAINING_TOLERANCES_PU = 1e-7, 1e-6
_VALIDATION_NODE_SOLVES = 2**21
"""Power flows times nodes that take no time to speak of."""
_HELD_PU, _TIED_PU = 1e-6, 3e-8
"""Round-off in a held voltage, and the drop over the impedances that stand for none."""
_RARE_SCORE, _NEGLIGIBLE = 4.5, 1e-5
"""How far out a control's move is looked for, and a chance that `violations` cannot resolve."""


@takes_job_options
def fit(
    study: FeederModel,
    builder: Any = None,
    *,
    output: Output = None,
    samples: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> surrogates.Surrogate:
    """A surrogate of every node's voltage magnitude, by default from ``PolynomialChaos()``.

    Where acting controls move, it is an expansion in the inputs and the controls' positions, to
    which the control rule is applied.

    Parameters
    ----------
    builder : optional
        Such as ``PolynomialChaos(degree=3)``, ``Collocation()`` or ``LowRank()``.
    output : str, callable or list, optional
        What to fit in place of the voltages: ``"angle_deg"`` of every node; ``"loading_pu"``,
        ``"flow_kw"`` or ``"flow_kvar"`` of every branch; one such as ``"flow_kw:line.a"``;
        ``"loss_kw"``, ``"head_kw"``, ``"head_kvar"``, ``"curtailed_kw"``, ``"lowest"``,
        ``"highest"``, a node, a branch or a function of a Solution; or a list of these.
    samples : int, optional
        Power flows to train on. By default the builder takes what it needs.
    """
    study = study.with_copula("A surrogate", nearly=True)
    builder, chosen = checked_builder(builder), outputs_of(study, output)
    samples = None if samples is None else whole_number("samples", samples, 1, _MOST_SAMPLES)
    warn_of_unserved(study.feeder)
    whole, judging = _with_judged_places(study, chosen)
    words = {"caveat": unserved_note(study.feeder), "quantity": chosen.quantity}
    job, purpose = Job(threads, checkpoint, client, progress), ("fit", chosen.names, samples)
    with adaptive(job, study, rng, samples or _USUAL_SAMPLES, purpose) as (study, rng):
        surrogate = _fitted(study, builder, whole, samples, rng)
        if isinstance(surrogate, surrogates.Surrogate):
            return surrogate.with_record(**judging, **words).shown()
        return surrogate if whole is chosen else _fitted(study, builder, chosen, samples, rng)


def checked_builder(builder: Any) -> Any:
    if builder is not None and (isinstance(builder, type) or not hasattr(builder, "fit")):
        raise ValueError(f"fit needs a builder such as PolynomialChaos(), not {builder!r}.")
    return surrogates.PolynomialChaos() if builder is None else builder


def _with_judged_places(study: FeederModel, chosen: Outputs) -> tuple[Outputs, dict[str, Any]]:
    """Nodes are followed by the pairs of conductors that a run judges in place of some of them."""
    if chosen.judged is None:
        return chosen, {}
    tables = list(chosen.needed)
    pairs = np.flatnonzero(study.baseline.judged["line_to_line_pu"])
    judging: dict[str, Any] = {"judged": np.array(chosen.judged)}
    if tables == ["magnitude_pu"] and len(pairs):
        names = [study.baseline.places["line_to_line_pu"][k] for k in pairs]
        column = {name: k for k, name in enumerate(chosen.names)}
        firsts = [column[name.rpartition(".")[0]] for name in names]
        judging["stands_for"] = np.r_[: len(column), firsts]
        judging["judged"] = np.r_[chosen.judged, np.ones(len(pairs), bool)]
        tables.append("line_to_line_pu")
        chosen = Outputs(
            (*chosen.names, *names),
            chosen.unit,
            lambda s: np.hstack([s.magnitude_pu, s.line_to_line_pu[:, pairs]]),
            tuple(tables),
            limits=np.c_[chosen.limits, study.bounds("line_to_line_pu")[:, pairs]],
        )
    if not judging["judged"].any():
        return chosen, {}
    limits = np.array(chosen.limits)
    return chosen, judging | {"limits": limits if np.isfinite(limits).any() else None}


def _fitted(
    study: FeederModel, builder: Any, chosen: Outputs, samples: int | None, rng: np.random.Generator
) -> Any:
    training = Training(study.inputs, chosen.names, chosen.unit, dict(study.groups))
    # chaospy's own terms and points are in the inputs alone, and as they are.
    is_given = getattr(builder, "is_given", False)
    training.curves = {} if is_given else _power_curves(study)
    moving = not is_given and _controls_move(study, training, rng)
    is_quick = study.flow.solver not in ("newton", "opendss") and not study.flow.calls
    is_default = getattr(builder, "validation", 0) == surrogates.PolynomialChaos.validation
    if is_quick and is_default and (moving or training.curves or training.tailed(long=True).any()):
        # The error then lies in a few rare samples.
        training.least_validation = _VALIDATION_NODE_SOLVES // max(len(study.feeder.nodes), 64)
    if moving:
        if study.flow.calls:  # The controls are held next, where only what was learnt can tell.
            study.solve(study.inputs.sample(2 * PILOT_SAMPLES, rng=rng))
        model = precise_model(study, chosen, "sensors")
        return fit_with_taps(model, chosen.limits, training, builder, samples, rng)
    model = precise_model(study, chosen)
    if isinstance(builder, Builder):
        return builder.build(model, training, samples, rng)
    names = {"outputs": chosen.names, "unit": chosen.unit, "groups": study.groups}
    return builder.fit(model, study.inputs, samples=samples, rng=rng, **names)


@takes_job_options
def sensitivity(
    study: FeederModel,
    method: str = "sobol",
    *,
    output: Output = None,
    by: str = "group",
    samples: int | None = None,
    second_order: bool = False,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> surrogates.Sensitivity:
    """Indices of sensitivity, from power flows alone.

    Parameters
    ----------
    method : str
        ``"sobol"``, ``"shapley"``, ``"morris"`` or another method of ``surrogates.sensitivity``.
    output : str, callable or list, optional
        As in ``fit``.
    by : str
        ``"group"`` for the study's keys, or ``"input"`` for every input by itself.
    samples : int, optional
        The method's base sample. Each takes one power flow or several.
    second_order : bool
        With ``"sobol"``, also the share of each pair.
    """
    if study.readings is not None and str(method).lower() in ("sobol", "morris", "fast"):
        raise ValueError(
            f"Readings make the inputs depend on each other, which {method} cannot tell apart. "
            'Use method="shapley", or "kucherenko".'
        )
    study = study.with_copula("A sensitivity study", nearly=True)
    chosen = outputs_of(study, output)
    warn_of_unserved(study.feeder)
    job = Job(threads, checkpoint, client, progress)
    purpose = (str(method), chosen.names, by, samples, second_order)
    guess = (samples or _USUAL_SAMPLES // 4) * (len(study.groups) + 2)
    with adaptive(job, study, rng, guess, purpose) as (study, rng):
        model = precise_model(study, chosen)
        names: dict[str, Any] = {"outputs": chosen.names, "groups": study.groups}
        return surrogates.sensitivity(
            model,
            study.inputs,
            method=method,
            by=by,
            samples=samples,
            second_order=second_order,
            rng=rng,
            **names,
        )


def precise_model(study: FeederModel, chosen: Outputs, *more: str, **options: Any) -> Reading:
    """A reading whose own error stays below a surrogate's, as far as round-off allows."""
    least_pu = 0.0 if study.flow.solver == "opendss" else study.flow.least_tol_pu
    allowed = [tol_pu for tol_pu in _TRAINING_TOLERANCES_PU if tol_pu >= least_pu]
    if study.flow.calls:  # The calls of a solver that is learnt from are what is scarce.
        allowed = []
    options |= {"tol_pu": min([study.flow.tol_pu, *allowed]), "outputs": [*chosen.needed, *more]}
    if study.feeder.is_balanced:
        return _Steadied(study, chosen.read, **options)
    return OverStates(study, chosen, **options)


class _Steadied(Reading):
    """Voltages that cannot move are exactly constant, or their round-off would be analysed."""

    def solve(self, x: np.ndarray, positions: Any = None) -> Solution:
        solution, feeder = super().solve(x, positions), self.study.feeder
        nodes = [feeder.node_index[name] for name in self.flow.nodes]
        held_pu, base_pu = feeder.held_pu[nodes], abs(feeder.base_case_v / feeder.base_v)[nodes]
        free, values = np.isnan(held_pu), solution.magnitude_pu
        rest_pu = np.where(free, base_pu, held_pu)
        np.copyto(values, rest_pu, where=abs(values - rest_pu) < np.where(free, _TIED_PU, _HELD_PU))
        return solution


def _controls_move(study: FeederModel, training: Training, rng: np.random.Generator) -> bool:
    if not study.controls_act:
        return False
    x = training.draw(PILOT_SAMPLES, rng, training.tailed(long=True) * 1.0)[0]
    # Most often the first few tell.
    if any(controls_moved(study, study.solve(part)).any() for part in np.split(x, [32])):
        return True
    # A move that plain samples miss can still be all of a small risk.
    x, weights = Tails(study.inputs, input_shares(study), _RARE_SCORE).draw(PILOT_SAMPLES, rng)
    return bool(np.mean(weights * controls_moved(study, study.solve(x))) > _NEGLIGIBLE)


def controls_moved(study: FeederModel, solution: Solution) -> np.ndarray:
    """In which samples. Controls that hunt have moved, even if they were stopped at their start."""
    elsewhere = (solution.positions != study.flow.start).any(axis=1)
    return solution.solved & (elsewhere | ~solution.converged)


def _power_curves(study: FeederModel) -> Curves:
    """A wind speed acts only through its turbines' power, in which the outputs are smooth."""
    driven: dict[int, list[Any]] = {}
    for target, column in zip(study.targets, study.target_input.tolist(), strict=True):
        turbine = target.quantity == "speed" and study.extended.devices.equipment[target.index]
        driven.setdefault(column, []).append(
            turbine.power_curve if isinstance(turbine, WindTurbine) else None
        )
    return {k: _joint_curve(set(curves)) for k, curves in driven.items() if None not in curves}


def _joint_curve(curves: set[Any]) -> np.ndarray:
    """One power curve as it is; of several, how far all have risen and fallen up to each speed."""
    past_ends = [[c.x[0] - 1e-9, c.x[-1] + 1e-9] for c in curves]
    speeds = np.unique(np.concatenate([*past_ends, *(curve.x for curve in curves)]))
    shares = np.array([np.interp(speeds, c.x, c.y, left=0.0, right=0.0) for c in curves])
    moved = np.abs(np.diff(shares, prepend=0.0)).sum(axis=0).cumsum()
    return np.array([speeds, shares[0] if len(curves) == 1 else moved])
