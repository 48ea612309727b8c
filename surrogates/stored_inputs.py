"""The inputs' joint distribution as plain data, so that a stored surrogate needs no pickle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from appf_uq.samplers import GaussianCopula, Inputs, Marginal, Normal, PointMass, Uniform

from .groups import dependent_blocks
from .recurrence import discretise, scipy_family

_SCORES = np.linspace(-8.0, 8.0, 8193)


@dataclass(frozen=True, eq=False)
class _Quantiles(Marginal):
    """Any marginal without a name, as its values at evenly spaced normal scores."""

    values: np.ndarray
    bounds: tuple[float, float]

    def ppf(self, level: ArrayLike) -> np.ndarray:
        from scipy.special import ndtri

        return self.from_scores(ndtri(level))

    def from_scores(self, scores: ArrayLike) -> np.ndarray:
        return np.asarray(np.interp(np.asarray(scores, dtype=float), _SCORES, self.values))

    def support(self) -> tuple[float, float]:
        return self.bounds


@dataclass(frozen=True, eq=False)
class Atoms(Marginal):
    """A discrete marginal without a name."""

    values: np.ndarray
    cumulative: np.ndarray

    def ppf(self, level: ArrayLike) -> np.ndarray:
        return self.values[np.searchsorted(self.cumulative[:-1], np.asarray(level, dtype=float))]

    def cdf(self, value: ArrayLike) -> np.ndarray:
        reached = np.searchsorted(self.values, np.asarray(value, dtype=float), side="right")
        return np.r_[0.0, self.cumulative][reached]


def encode(inputs: Inputs) -> dict[str, Any]:
    distinct = {id(marginal): marginal for marginal in inputs.marginals}
    number = {key: i for i, key in enumerate(distinct)}
    return {
        "names": inputs.names,
        "laws": [_encode_marginal(marginal) for marginal in distinct.values()],
        "law_of": [number[id(marginal)] for marginal in inputs.marginals],
        "dependence": _dependence(inputs),
    }


def decode(data: dict[str, Any]) -> Inputs:
    laws = [_decode_marginal(law) for law in data["laws"]]
    marginals = {name: laws[i] for name, i in zip(data["names"], data["law_of"], strict=True)}
    return Inputs(marginals, copula=_copulas(data["names"], data["dependence"]))


def copulas(inputs: Inputs) -> list[GaussianCopula]:
    return _copulas(inputs.names, _dependence(inputs))


def canonical(inputs: Inputs) -> Inputs:
    """The same distribution, drawn in the same way before and after it is stored."""
    return Inputs(dict(zip(inputs.names, inputs.marginals, strict=True)), copula=copulas(inputs))


def _dependence(inputs: Inputs) -> list[dict[str, Any]]:
    found = []
    for columns in dependent_blocks(inputs):
        matrix = inputs.normal_correlation(columns).round(12)
        pairs = matrix[~np.eye(len(matrix), dtype=bool)]
        same = np.ptp(pairs) < 1e-10
        found.append({"columns": columns, "correlation": float(pairs[0]) if same else matrix})
    return found


def _copulas(names: Sequence[str], dependence: list[dict[str, Any]]) -> list[GaussianCopula]:
    found = []
    for block in dependence:
        members, correlation = [names[i] for i in block["columns"]], block["correlation"]
        build = GaussianCopula.from_matrix if np.ndim(correlation) else GaussianCopula.uniform
        found.append(build(members, correlation, kind="normal"))
    return found


def _encode_marginal(marginal: Marginal) -> dict[str, Any]:
    if family := scipy_family(marginal):
        return {"family": family[0], "parameters": family[1]}
    measure = discretise(marginal)
    if measure.discrete:
        return {"values": measure.nodes, "cumulative": np.cumsum(measure.weights)}
    values = np.clip(marginal.from_scores(_SCORES), measure.nodes[0], measure.nodes[-1])
    return {"values": values, "bounds": np.array(marginal.support())}


def _decode_marginal(data: dict[str, Any]) -> Any:
    if "bounds" in data:
        return _Quantiles(data["values"], (float(data["bounds"][0]), float(data["bounds"][1])))
    if "cumulative" in data:
        values = data["values"]
        return Atoms(values, data["cumulative"]) if len(values) > 1 else PointMass(values[0])
    family, parameters = data["family"], data["parameters"]
    loc, scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
    if family in ("norm", "uniform"):
        return Normal(loc, scale) if family == "norm" else Uniform(loc, loc + scale)
    from scipy import stats

    law = getattr(stats, family, None)
    if not isinstance(law, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"scipy.stats has no distribution {family!r}")
    return law(**parameters)
