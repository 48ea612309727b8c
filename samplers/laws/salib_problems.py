"""Marginals as the entries of a SALib problem, and back. SALib itself is not needed for that."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from appf_uq.base.arguments import is_number
from appf_uq.base.words import listing

from .copulas import checked_names
from .derived_marginals import Truncated
from .input_groups import Groups
from .law_tables import from_table, scipy_family
from .marginals import Marginal, Normal, plainest

Entry = tuple[str, list[float]]
"""One input's items of ``dists`` and ``bounds``."""

UNIT_INTERVAL: Entry = "unif", [0.0, 1.0]
USE_THE_CUBE = (
    "Draw from to_salib(unit_cube=True), and turn SALib's samples into values with "
    "inputs.from_unit_cube(samples)."
)
_BOUNDS = {
    "unif": "low, high",
    "logunif": "low, high",
    "norm": "mean, standard deviation",
    "lognorm": "mean of the logarithm, its standard deviation",
    "triang": "low, high, the peak's share of the way",
    "truncnorm": "low, high, mean, standard deviation",
    "weibull": "shape, scale, optional location",
}


def salib_problem(names: Sequence[str], entries: Sequence[Entry], groups: Groups) -> dict[str, Any]:
    problem = {
        "num_vars": len(names),
        "names": list(names),
        "bounds": [list(bounds) for _, bounds in entries],
    }
    if any(dist != "unif" for dist, _ in entries):
        problem["dists"] = [dist for dist, _ in entries]
    if len(groups) == 1 < len(names):
        # SALib's sampler would ignore the group and its analysis would not, without an error.
        raise ValueError(
            f"SALib needs at least two groups, but all inputs are in {next(iter(groups))!r}. For "
            "indices by input, leave out groups=, or use Shapley effects if they are dependent."
        )
    owner = {column: key for key, columns in groups.items() for column in columns}
    if (keys := [owner[column] for column in range(len(names))]) != problem["names"]:
        problem["groups"] = keys
    return problem


def salib_entry(name: str, law: Marginal) -> Entry:
    if isinstance(law, Truncated) and isinstance(base := plainest(law.base), Normal):
        return "truncnorm", [law.low, law.high, base.mean(), base.std()]
    family, p = scipy_family(plainest(law)) or ("", dict[str, float]())
    loc, scale = p.get("loc", 0.0), p.get("scale", 1.0)
    match family:
        case "uniform":
            return "unif", [loc, loc + scale]
        case "norm":
            return "norm", [loc, scale]
        case "truncnorm":
            return "truncnorm", [loc + scale * p["a"], loc + scale * p["b"], loc, scale]
        case "weibull_min" | "expon":
            return "weibull", [p.get("c", 1.0), scale, loc]
        case "lognorm" if loc == 0:
            return "lognorm", [math.log(scale), p["s"]]
        case "loguniform" | "reciprocal" if loc == 0:
            return "logunif", [scale * p["a"], scale * p["b"]]
        case "triang" if p["c"] < 1 and loc + scale >= 0:  # SALib refuses the others
            return "triang", [loc, loc + scale, p["c"]]
    raise ValueError(f"Input {name!r} is {law!r}, which has no form in SALib. {USE_THE_CUBE}")


def salib_marginals(problem: Mapping[str, Any]) -> dict[str, Marginal]:
    if not (isinstance(problem, Mapping) and {"names", "bounds"} <= problem.keys()):
        raise ValueError('A SALib problem is a dictionary with "names" and "bounds".')
    names, bounds = checked_names(problem["names"]), problem["bounds"]
    dists = ["unif"] * len(names) if problem.get("dists") is None else problem["dists"]
    if {len(bounds), len(dists), problem.get("num_vars", len(names))} != {len(names)}:
        raise ValueError(
            f"The problem has {len(names)} names; its num_vars, bounds and dists must match that."
        )
    laws = {}
    for name, dist, numbers in zip(names, dists, bounds, strict=True):
        try:
            laws[name] = from_table(_table(dist, numbers))
        except ValueError as error:
            raise ValueError(f"Input {name!r}: {error}") from error
    return laws


def _table(dist: str, bounds: Any) -> dict[str, Any]:
    if dist not in _BOUNDS:
        raise ValueError(f"SALib has no distribution {dist!r}; use {listing([*_BOUNDS], 7)}.")
    numbers = list(bounds) if hasattr(bounds, "__len__") else []
    match dist, numbers if all(is_number(x) or x in (-math.inf, math.inf) for x in numbers) else []:
        case "unif", [low, high]:
            return {"type": "uniform", "low": low, "high": high}
        case "logunif", [low, high]:
            return {"type": "scipy.loguniform", "a": low, "b": high}
        case "norm", [mean, std]:
            return {"type": "normal", "mean": mean, "std": std}
        case "lognorm", [mean, std]:
            return {"type": "scipy.lognorm", "s": std, "scale": math.exp(mean)}
        case "triang", [*start, high, peak] if len(start) < 2:  # the older form starts at 0
            low = sum(start)
            return {"type": "scipy.triang", "c": peak, "loc": low, "scale": high - low}
        case "truncnorm", [low, high, mean, std]:
            ends = {"min": low, "max": high}
            finite = {end: at for end, at in ends.items() if math.isfinite(at)}
            return {"type": "normal", "mean": mean, "std": std, **finite}
        case "weibull", [shape, scale, *start] if len(start) < 2:
            return {"type": "scipy.weibull_min", "c": shape, "scale": scale, "loc": sum(start)}
    raise ValueError(f"The bounds of {dist!r} are [{_BOUNDS[dist]}], not {bounds!r}.")
