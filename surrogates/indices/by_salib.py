"""The methods that SALib runs itself, one output at a time, on its own designs."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from appf_uq.samplers import Inputs, Uniform

from .result import RawIndices, Request, is_constant
from .screening import salib_seed, unit_problem

_FACTORIAL_LEVELS = 0.05, 0.95
"""An input's low and high value in a factorial design, as quantiles."""
_LEAST_TAIL = 1e-6


class Analyser(NamedTuple):
    design: str
    """A module of ``SALib.sample``."""
    samples: int
    fewest: int
    tables: dict[str, str]
    """Our name for each of its results. The first ranks the inputs."""
    runs: Callable[[int], int] = lambda inputs: 1
    """For each sample."""
    most_inputs: int = 10_000


def _one_at_a_time(inputs: int) -> int:
    return inputs + 1


_HDMR = {"total": "ST", "first": "S", "structural": "Sa", "correlative": "Sb"}
_EFFECTS = {name: name for name in ("mu_star", "mu", "sigma")}
ANALYSERS = {
    "dgsm": Analyser("finite_diff", 1024, 16, {"dgsm": "dgsm", "vi": "vi"}, _one_at_a_time),
    "discrepancy": Analyser("latin", 1024, 64, {"discrepancy": "s_discrepancy"}),
    "enhanced_hdmr": Analyser("latin", 2048, 300, _HDMR, most_inputs=16),
    "ff": Analyser("ff", 1, 1, {"main_effect": "ME"}, lambda inputs: 4 * inputs),
    "hdmr": Analyser("latin", 2048, 300, _HDMR, most_inputs=16),
    "radial_ee": Analyser("radial.radial_mc", 256, 8, _EFFECTS, _one_at_a_time),
    "rbd_fast": Analyser("latin", 4096, 64, {"first": "S1"}),
    "rsa": Analyser("latin", 4096, 200, {"rsa": "rsa"}),
    "sobol_jansen": Analyser("radial.radial_mc", 2048, 8, {"total": "ST"}, _one_at_a_time),
}


def analyse(method: str, request: Request) -> RawIndices:
    model, inputs, _, samples, _, rng = request
    analyser, size = ANALYSERS[method], len(inputs)
    if not 2 <= size <= analyser.most_inputs:
        raise ValueError(
            f"method={method!r} takes 2 to {analyser.most_inputs:,} inputs, not {size:,}. Use "
            "method='sobol'."
        )
    problem, sample = unit_problem(size), import_module(f"SALib.sample.{analyser.design}").sample
    if method == "ff":  # It adds inputs up to a power of two.
        levels = sample(problem)
        x = inputs.from_unit_cube(np.interp(levels[:, :size], (0, 1), _FACTORIAL_LEVELS))
    else:
        levels = sample(problem, samples, seed=salib_seed(rng))
        x = inputs.from_unit_cube(np.clip(levels, _LEAST_TAIL, 1 - _LEAST_TAIL))
    y = model.at_all(x, f"method={method!r}")
    if method in ("dgsm", "radial_ee"):  # Slopes in levels are unbounded in an input's tails.
        levels = x / _spans(inputs, method)
    constant = is_constant(y[0], np.ptp(y, axis=0) ** 2)
    values, margins = (
        {name: np.zeros((size, y.shape[1])) for name in analyser.tables} for _ in "vm"
    )
    unexplained = np.zeros(y.shape[1])
    for k in np.flatnonzero(~constant):
        found = _run(method, problem, levels, y[:, k], samples, rng)
        if analyser.tables is _HDMR:  # The shares of all its terms add up to what it has fitted.
            unexplained[k] = max(1 - np.nansum(found["S"]), 0.0)
        for name, key in analyser.tables.items():
            values[name][:, k] = found[key][:size]
            margins[name][:, k] = found.get(f"{key}_conf", np.full(size, np.nan))[:size]
    for column in np.flatnonzero(~np.isfinite(next(iter(values.values()))).all(axis=1))[:1]:
        raise ValueError(
            f"method={method!r} has no index for {inputs.names[column]!r}, whose values repeat. "
            "Use method='sobol'."
        )
    return RawIndices(values, margins, constant, unexplained)


def _spans(inputs: Inputs, method: str) -> np.ndarray:
    """What stands for the range of a uniform input. Poincaré's constant of a normal one is σ²."""
    is_uniform = [method != "dgsm" or isinstance(law, Uniform) for law in inputs.marginals]
    return np.where(inputs.std > 0, inputs.std, 1.0) * np.where(is_uniform, np.sqrt(12), np.pi)


def _run(
    method: str, problem: Any, x: np.ndarray, y: np.ndarray, samples: int, rng: np.random.Generator
) -> Any:
    problem = problem | {"names": list(problem["names"])}  # Some analysers add to them.
    given = {"sobol_jansen": (y, samples), "radial_ee": (x, y, samples)}.get(method, (x, y))
    if ANALYSERS[method].tables is _HDMR:  # The scale changes their penalty, not their shares.
        given = x, (y - y.mean()) / y.std()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        analyze = import_module(f"SALib.analyze.{method}").analyze
        found = analyze(problem, *given, seed=salib_seed(rng))
        if method == "rsa":  # It has a value for each of twenty slices of the output.
            return {"rsa": np.array([np.nanmean(found[name]) for name in problem["names"]])}
    return {key: np.asarray(each) for key, each in found.items() if key not in ("Em", "names")}
