"""Distributions as plain tables, the way that study files and every stored file write them."""

import math
from collections.abc import Mapping
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from appf_uq import tables
from appf_uq.base.arguments import is_number
from appf_uq.base.files import Locate
from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing

from .derived_marginals import (
    Empirical,
    Mixture,
    Tabulated,
    Truncated,
    measured_law,
)
from .discretising import discretise
from .marginals import Atoms, Marginal, Normal, PointMass, Uniform, as_marginal

FILE_KEYS = ("decimal", "sheet")
"""The options that say how to read a file, in Python and in a study file."""
_SCORES = np.linspace(-8, 8, 8001)
_REQUIRED = object()
_PARAMETERS: dict[str, dict[str, Any]] = {
    "normal": {"mean": _REQUIRED, "std": _REQUIRED},
    "uniform": {"low": _REQUIRED, "high": _REQUIRED},
    "beta": {"a": _REQUIRED, "b": _REQUIRED, "low": 0.0, "high": 1.0},
    "lognormal": {"mean": _REQUIRED, "std": _REQUIRED},
    "weibull": {"shape": _REQUIRED, "scale": _REQUIRED},
    "triangular": {"low": _REQUIRED, "mode": _REQUIRED, "high": _REQUIRED},
    "measured": dict.fromkeys(("file", "column", "values", "scale", *FILE_KEYS))
    | {"discrete": False},
    "mixture": {"parts": _REQUIRED, "weights": None},
    "tabulated": {"values": _REQUIRED, "bounds": None},
    "atoms": {"values": _REQUIRED, "cumulative": _REQUIRED},
}
_NUMERIC = ("normal", "uniform", "beta", "lognormal", "weibull", "triangular")


def from_table(table: Any, locate: Locate = Path) -> Marginal:
    """The law of a number, or of a table such as ``{type = "normal", mean = 1, std = 0.1}``."""
    laws = laws_from_table(table, locate)
    if isinstance(laws, Marginal):
        return laws
    raise ValueError(f"The file has several columns; set column to one of {listing([*laws], 30)}.")


def laws_from_table(table: Any, locate: Locate = Path) -> Marginal | dict[str, Marginal]:
    """The same, but a file of several columns, none of them chosen, gives a law for each."""
    if isinstance(table, Real) and not isinstance(table, bool):
        return PointMass(float(table))
    given = {str(k).lower(): v for k, v in table.items()} if isinstance(table, Mapping) else {}
    if "type" not in given:
        raise ValueError(
            f"{table!r} is not a distribution. Write a number, or a table such as "
            '{ type = "normal", mean = 1.0, std = 0.1 }.'
        )
    kind = str(given.pop("type")).strip().lower()
    bounds = [
        _number(kind, end, given.pop(end)) if end in given else None for end in ("min", "max")
    ]
    if kind.startswith("scipy."):
        law = _scipy(kind.removeprefix("scipy."), **given)
    else:
        law = _named(kind, _completed(kind, given), locate)

    def bounded(law: Any) -> Marginal:
        return as_marginal(law) if bounds == [None, None] else Truncated(law, *bounds)

    return {name: bounded(law[name]) for name in law} if isinstance(law, dict) else bounded(law)


def to_table(law: Marginal) -> Any:
    """The inverse of ``from_table``. A law that it has no name for is tabulated."""
    kind = type(law)
    if isinstance(law, PointMass):
        return law.mean()
    if kind is Normal:
        return {"type": "normal", "mean": law.mean(), "std": law.std()}
    if isinstance(law, Uniform):
        return {"type": "uniform", "low": float(law.low), "high": float(law.high)}
    if isinstance(law, Empirical):
        return {"type": "measured", "values": law.values, "discrete": bool(law.discrete)}
    if isinstance(law, Mixture):
        parts = [to_table(part) for part in law.components]
        return {"type": "mixture", "parts": parts, "weights": list(law.weights)}
    if isinstance(law, Truncated) and not isinstance(law.base, PointMass | Truncated):
        bounds = {"min": law.low, "max": law.high}
        return to_table(law.base) | {end: at for end, at in bounds.items() if math.isfinite(at)}
    if family := scipy_family(law):
        return {"type": f"scipy.{family[0].lower()}", **family[1]}
    if isinstance(law, Atoms):
        return {"type": "atoms", "values": law.values, "cumulative": law.cumulative}
    if (measure := discretise(law)).discrete:
        return to_table(Atoms(measure.nodes, measure.weights.cumsum()))
    return {"type": "tabulated", "values": law.from_scores(_SCORES)}


def without_atoms(content: Any) -> Any:
    """Any nest of tables with its discrete laws tabulated, as fingerprints have always had them."""
    if isinstance(content, list | tuple):
        return [without_atoms(item) for item in content]
    if not isinstance(content, dict):
        return content
    if content.get("type") == "atoms":
        values = Atoms(content["values"], content["cumulative"]).from_scores(_SCORES)
        bounds = {end: content[end] for end in ("min", "max") if end in content}
        return {"type": "tabulated", "values": values, **bounds}
    return {key: without_atoms(item) for key, item in content.items()}


def scipy_family(law: Marginal) -> tuple[str, dict[str, float]] | None:
    """The name and parameters of a law in ``scipy.stats``, if it has them."""
    if isinstance(law, Normal):
        return "norm", {"loc": law.mean(), "scale": law.std()}
    if isinstance(law, Uniform):
        return "uniform", {"loc": law.low, "scale": law.high - law.low}
    frozen: Any = getattr(law, "source", None)
    family: Any = getattr(frozen, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(_families().get(name.lower())) is not type(family):
        return None
    given = dict(zip(_scipy_parameters(family), frozen.args, strict=False)) | frozen.kwds
    if not all(map(is_number, given.values())):
        return None
    return name, {key: float(value) for key, value in given.items()}


def _completed(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    if kind not in _PARAMETERS:
        offered = [name for name in _PARAMETERS if name not in ("tabulated", "atoms")]
        raise ValueError(
            f"There is no distribution {kind!r}; use {', '.join(offered)} or scipy.NAME."
            f"{nearest_hint(kind, offered)}"
        )
    defaults = _PARAMETERS[kind]
    for name in given:
        if name not in defaults:
            raise ValueError(
                f"A {kind} distribution has no {name!r}; it takes {', '.join(defaults)}."
                f"{nearest_hint(name, defaults)}"
            )
    parameters = defaults | given
    if missing := [name for name, value in parameters.items() if value is _REQUIRED]:
        raise ValueError(f"A {kind} distribution needs {' and '.join(missing)}.")
    if kind in _NUMERIC:
        return {name: _number(kind, name, value) for name, value in parameters.items()}
    return parameters


def _named(kind: str, p: dict[str, Any], locate: Locate) -> Any:
    positive = {"beta": ("a", "b"), "lognormal": ("mean", "std"), "weibull": ("shape", "scale")}
    for name in positive.get(kind, ()):
        if p[name] <= 0:
            raise ValueError(f"The {name} of a {kind} distribution must be positive: {p[name]:g}.")
    if "low" in p and not p["low"] <= p.get("mode", p["low"]) <= p["high"] != p["low"]:
        order = "low <= mode <= high" if "mode" in p else "low < high"
        raise ValueError(f"A {kind} distribution needs {order}.")
    match kind:
        case "normal":
            return Normal(p["mean"], p["std"])
        case "uniform":
            return Uniform(p["low"], p["high"])
        case "beta":
            return _scipy("beta", a=p["a"], b=p["b"], loc=p["low"], scale=p["high"] - p["low"])
        case "lognormal":
            variance = math.log1p((p["std"] / p["mean"]) ** 2)
            median = p["mean"] * math.exp(-variance / 2)
            return _scipy("lognorm", s=math.sqrt(variance), scale=median)
        case "weibull":
            return _scipy("weibull_min", c=p["shape"], scale=p["scale"])
        case "triangular":
            width = p["high"] - p["low"]
            return _scipy("triang", c=(p["mode"] - p["low"]) / width, loc=p["low"], scale=width)
        case "mixture":
            if not isinstance(p["parts"], list):
                raise ValueError(f"The parts of a mixture are a list, not {p['parts']!r}.")
            return Mixture([from_table(part, locate) for part in p["parts"]], p["weights"])
        case "tabulated":
            return Tabulated(np.asarray(p["values"], dtype=float), p["bounds"])
        case "atoms":
            return Atoms(*(np.asarray(p[name], dtype=float) for name in ("values", "cumulative")))
    return _measured(p, locate)


def _measured(p: dict[str, Any], locate: Locate) -> Marginal | dict[str, Empirical]:
    if (p["file"] is None) == (p["values"] is None):
        raise ValueError("A measured distribution needs either a file or values.")
    if not isinstance(p["discrete"], bool):
        raise ValueError(f"discrete must be true or false, not {p['discrete']!r}.")
    if p["file"] is None and p["scale"] is None:
        return Empirical(p["values"], discrete=p["discrete"])
    source = {"values": p["values"]} if p["file"] is None else locate(str(p["file"]))
    names = p["column"] if isinstance(p["column"], list | None) else [p["column"]]
    columns = tables.measured_columns(
        source, names, **{key: p[key] for key in ("scale", *FILE_KEYS)}
    )
    laws = {name: measured_law(column, discrete=p["discrete"]) for name, column in columns.items()}
    return laws if len(laws) > 1 else next(iter(laws.values()))


def _number(kind: str, name: str, value: Any) -> float:
    if not is_number(value):
        raise ValueError(f"The {name} of a {kind} distribution must be a number, not {value!r}.")
    return float(value)


@cache
def _families() -> dict[str, Any]:
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    return {
        name.lower(): each for name, each in vars(scipy.stats).items() if isinstance(each, kinds)
    }


def _scipy(name: str, /, **parameters: Any) -> Any:
    families = _families()
    if name not in families:
        raise ValueError(f"scipy.stats has no distribution {name!r}.{nearest_hint(name, families)}")
    spelling = {known.lower(): known for known in _scipy_parameters(families[name])}
    numbers = {spelling.get(key, key): _number(name, key, at) for key, at in parameters.items()}
    try:
        return families[name](**numbers)
    except TypeError:
        raise ValueError(f"scipy.{name} takes {', '.join(spelling)}.") from None


def _scipy_parameters(family: Any) -> list[str]:
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
