"""One call for every method of sensitivity analysis. It makes each method's own design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from appf_uq.base.arguments import Seed, choice, whole_number
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.inputs import require_inputs
from appf_uq.samplers.models import Model, evaluate

from ..model_runs import CountedModel, output_names, report_failures
from ..training import Record
from . import given_data, pick_freeze, screening, shapley
from .by_salib import ANALYSERS, analyse
from .event_outputs import EventCounter
from .groups import (
    Groups,
    GroupsLike,
    independent,
    require_independent,
    resolve,
    split,
)
from .kucherenko import kucherenko
from .result import RawIndices, Request, Sensitivity, tabulate


class _Method(NamedTuple):
    estimate: Callable[[Request], RawIndices]
    samples: int
    fewest: int


def _sobol(request: Request) -> RawIndices:
    model, inputs, groups, samples, outputs, rng = request
    return pick_freeze.sobol(model, pick_freeze.paired_draws(inputs, samples, outputs, rng), groups)


def _morris(request: Request) -> RawIndices:
    model, inputs, groups, samples, _, rng = request
    design = screening.morris_design(len(inputs), groups, samples, rng)
    return screening.morris(model, inputs, groups, design)


_METHODS = {
    "sobol": _Method(_sobol, 2048, 8),
    "shapley": _Method(shapley.shapley, 4096, 16),
    "morris": _Method(_morris, 64, 4),
    "fast": _Method(screening.fast, 1025, 65),
    "delta": _Method(given_data.delta, 4096, given_data.FEWEST_SAMPLES),
    "pawn": _Method(given_data.pawn, 4096, given_data.FEWEST_SAMPLES),
    "kucherenko": _Method(kucherenko, 4096, 16),
} | {name: _Method(partial(analyse, name), a.samples, a.fewest) for name, a in ANALYSERS.items()}
METHODS = tuple(_METHODS)
_MOST_SALIB_OUTPUTS = 500
_MAX_RUNS = 10**8
_MAX_HELD_VALUES = 2**27


@runtime_checkable
class StandIn(Protocol):
    """A surrogate: a model that knows its own inputs and its error."""

    record: Record

    def predict(self, x: np.ndarray) -> np.ndarray: ...
    def beside_unexplained(self, found: Sensitivity) -> Sensitivity: ...


def sensitivity(
    model: Model,
    inputs: Inputs | None = None,
    *,
    method: str = "sobol",
    by: str = "group",
    samples: int | None = None,
    second_order: bool = False,
    rng: Seed = None,
    outputs: Sequence[str] | None = None,
    groups: GroupsLike = None,
) -> Sensitivity:
    """How much each input, or each group of inputs, matters to each output of a model.

    Parameters
    ----------
    model, inputs
        Any model and the joint law of its inputs. A surrogate brings its own inputs and names.
    method : str
        ``"sobol"``, ``"shapley"``, ``"kucherenko"``, or the name of any other analyser of SALib.
    by : {"group", "input"}
        Only those three and ``"morris"`` can take groups.
    samples : int, optional
        The method's base size. The result's ``runs`` is what it cost.
    second_order : bool
        With ``"sobol"``, also the share of each pair, which takes one more run for each.
    rng : int or numpy.random.Generator, optional
    outputs, groups : optional
        The outputs' names, and a mapping from keys to their inputs.
    """
    fitted = model if isinstance(model, StandIn) else None
    if fitted and inputs is None and outputs is None and groups is None:
        model, groups = fitted.predict, fitted.record.groups
    if fitted:
        inputs = fitted.record.inputs if inputs is None else inputs
        outputs = fitted.record.outputs if outputs is None else outputs
    inputs = require_inputs(inputs)
    if fitted is model:
        model = partial(_by_name, model, inputs.names)
    method = choice("method", method, METHODS)
    chosen = _METHODS[method]
    samples = whole_number("samples", chosen.samples if samples is None else samples, chosen.fewest)
    columns = _columns(method, inputs, resolve(inputs.names, groups), by)
    names = output_names(outputs, evaluate(model, inputs.sample(2, rng=0)).shape[1])
    if second_order and method != "sobol":
        raise ValueError(f"second_order goes with method='sobol', not with {method!r}.")
    paired = math.comb(len(columns), 2) * bool(second_order)
    _check_size(method, samples, len(inputs), len(columns) + paired, len(names))
    events = EventCounter(model, len(names)) if method in ("sobol", "shapley") else None
    counted, members = CountedModel(events or model), list(columns.values())
    members += [a + b for a, b in combinations(members, 2)] if paired else []
    rng = np.random.default_rng(rng)
    estimate = chosen.estimate(Request(counted, inputs, members, samples, len(names), rng))
    report_failures(
        len(counted.failed),
        counted.runs,
        "The indices leave them out, so they describe only where the model has a result. "
        "Their inputs are in the result's failed.",
    )
    found = tabulate(method, estimate, names, list(columns))
    found = replace(found, runs=counted.runs, failed=counted.failed)
    found = events.widened(found, samples) if events else found
    return fitted.beside_unexplained(found) if fitted else found


def _by_name(surrogate: Any, names: Sequence[str], x: np.ndarray) -> Any:
    """Other laws for a surrogate's inputs may come in any order."""
    return surrogate(dict(zip(names, x.T, strict=True)))


def _columns(method: str, inputs: Inputs, groups: Groups, by: str) -> Groups:
    if method == "sobol":
        return independent(inputs, groups, by)
    chosen = split(inputs, groups, by)
    if method in ("morris", "fast", *ANALYSERS):
        instead = "Use method='sobol', which groups them, or 'shapley' or 'kucherenko'."
        require_independent(inputs, f"method={method!r} needs", instead)
    if method in ("shapley", "kucherenko") or (method == "morris" and len(chosen) > 1):
        return chosen
    return split(inputs, groups, "input")


def _check_size(method: str, samples: int, inputs: int, columns: int, outputs: int) -> None:
    if method in ANALYSERS and outputs > _MOST_SALIB_OUTPUTS:
        raise ValueError(
            f"SALib runs method={method!r} on one output at a time, and {outputs:,} are over the "
            f"limit of {_MOST_SALIB_OUTPUTS}. Name some outputs, or use method='sobol'."
        )
    each = ANALYSERS[method].runs(inputs) if method in ANALYSERS else 1
    runs, held = {
        "kucherenko": (2 * columns + 2, 0),
        "sobol": (columns + 2, 0),
        "shapley": (shapley.runs_per_sample(columns), 0),
        "morris": (columns + 1, (columns + 1) * inputs),
        "fast": (columns * screening.FAST_REPLICATES, max(inputs**2, outputs)),
    }.get(method, (each, each * (inputs + outputs)))
    tables = {"shapley": shapley.REPLICATES, "kucherenko": 4 * shapley.REPLICATES}.get(method, 8)
    if tables * columns * outputs > _MAX_HELD_VALUES:
        raise ValueError(
            f"Sampled indices of {columns:,} inputs for {outputs:,} outputs would take over 1 GiB. "
            "Group the inputs, keep fewer outputs, or use the sobol() of a polynomial surrogate."
        )
    most = min(_MAX_RUNS // runs, _MAX_HELD_VALUES // max(held, 1))
    if samples > most:
        fits = f"samples={most} or fewer" if most >= _METHODS[method].fewest else "method='sobol'"
        raise ValueError(
            f"method={method!r} with samples={samples} is past the limit of {_MAX_RUNS:,} runs "
            f"and 1 GiB for {inputs:,} inputs and {outputs:,} outputs. Use {fits}."
        )
