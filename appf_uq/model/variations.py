"""What is uncertain in a feeder, and how a study's inputs reach a power flow's columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.names import matcher, nearest_hint
from appf_uq.grid.devices import Inverter, WindTurbine
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import Target, parse_targets
from appf_uq.model.correlation import (
    ByDistance,
    Correlation,
    KeyPairs,
    as_correlation,
    check_matrix_size,
    joined_copulas,
)
from appf_uq.model.distances import device_distances_km
from appf_uq.samplers import GaussianCopula, Inputs, Marginal, as_marginal

MAX_INPUTS = 100_000
_LEVELS = np.linspace(1e-9, 1 - 1e-9, 101)
_LEAST_POWER_FACTOR = 0.1
_LEAST_WIND_SPEED = 3.0
"""In m/s. As the median of a factor on a generator's output, it would be far out of the usual."""


@dataclass(frozen=True, eq=False)
class Variation:
    """One uncertain quantity of a study. Make one with :func:`vary`."""

    patterns: tuple[str, ...]
    distribution: Marginal
    each: bool
    correlation: Correlation | ByDistance | None


def vary(
    pattern: str | Iterable[str], distribution: Any, *, each: bool = False, correlation: Any = None
) -> Variation:
    """Let the elements that match ``pattern`` follow ``distribution``.

    A pattern uses ``*`` and ``?``, and may end in a quantity: ``load.*:kw``. There is one input
    for all matches, or with ``each`` one for every match. ``correlation`` joins those: a rank
    correlation, a matrix, a file of measurements, a :class:`Correlation` or :class:`ByDistance`.
    """
    patterns = tuple(pattern) if isinstance(pattern, Iterable) else ()
    patterns = (pattern,) if isinstance(pattern, str) else patterns
    if not patterns or not all(isinstance(text, str) for text in patterns):
        raise ValueError(f"Name the elements by text such as 'load.*', not {pattern!r}.")
    if correlation is not None and not each:
        raise ValueError(
            f"A correlation needs each=True: without it, {patterns[0]!r} is a single input."
        )
    patterns = tuple(text.strip().lower() for text in patterns)
    return Variation(patterns, as_marginal(distribution), bool(each), as_correlation(correlation))


def matching_targets(feeder: Feeder, patterns: Sequence[str]) -> tuple[Target, ...]:
    """What the patterns name, in feeder order. A source only matches if its class is spelt out."""
    devices = feeder.devices.names
    elements = (*devices, *(source.name for source in feeder.sources))
    position = {name: k for k, name in enumerate(elements)}
    found: dict[str, int] = {}
    for pattern in patterns:
        whole = pattern in position or ":" not in pattern
        stem, _, suffix = (pattern, "", "") if whole else pattern.rpartition(":")
        offered = elements if "source" in stem.partition(".")[0] else devices
        matches = [stem] if stem in position else list(filter(matcher(stem), offered))
        if not matches:
            raise ValueError(
                f"{pattern!r} matches no enabled element of {feeder.name}.{_hint(stem, elements)}"
            )
        found |= {f"{name}:{suffix}" if suffix else name: position[name] for name in matches}
    return parse_targets(feeder, sorted(found, key=found.__getitem__))


def _hint(stem: str, elements: Sequence[str]) -> str:
    classes = list(dict.fromkeys(name.partition(".")[0] for name in elements))
    if "." not in stem:
        for kind in classes:
            if any(map(matcher(f"{kind}.{stem}"), elements)):
                return f" Did you mean '{kind}.{stem}'?"
    if stem.partition(".")[2].strip("*"):
        return nearest_hint(stem, elements)
    everything = [f"{kind}.*" for kind in classes]
    return nearest_hint(stem, everything) or f" It has {', '.join(everything)}."


def check_law(feeder: Feeder, targets: Sequence[Target], law: Marginal) -> None:
    """Refuse a law that would be ignored, or that cannot mean what its author did."""
    devices = [(t, feeder.devices.equipment[t.index]) for t in targets if not t.is_source]
    power_factors = [pair for pair in devices if pair[0].quantity == "pf"]
    for target, equipment in power_factors:
        if isinstance(equipment, Inverter) and equipment.response and equipment.response.volt_var:
            raise ValueError(
                f"{target.name!r} would have no effect: a volt-var curve sets the vars of "
                f"{target.element}. Leave it out of the pattern, or turn its volt-var off."
            )
    if power_factors:
        values = law.ppf(_LEVELS)
        if len(wrong := values[(abs(values) > 1) | (abs(values) < _LEAST_POWER_FACTOR)]):
            raise ValueError(
                f"A power factor's size lies from {_LEAST_POWER_FACTOR} to 1, but this law reaches "
                f"{wrong[-1]:.4g}. Bound it: Truncated(law, 0.8, 1), or min and max in a study "
                "file. For both signs, use a mixture."
            )
    generators = [(t, e) for t, e in devices if t.name.startswith("generator.") and not t.quantity]
    if generators and (median := float(law.ppf(0.5))) >= _LEAST_WIND_SPEED:
        target, equipment = generators[0]
        advice = "Only an added wind turbine takes a wind speed, as :speed"
        if isinstance(equipment, WindTurbine):
            advice = "For a wind speed, end the pattern in :speed"
        raise ValueError(
            f"This law would multiply the output of {target.element} by about {median:.3g}. "
            f"{advice}; if a factor is meant, end the pattern in :size."
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """A study's inputs, and the power flow columns that they set."""

    inputs: Inputs
    groups: dict[str, tuple[int, ...]]
    targets: tuple[Target, ...]
    target_input: NDArray[np.intp]

    @property
    def typical_inputs(self) -> NDArray[np.float64]:
        """Each input's mean, or its median if it has none."""
        x = self.inputs.mean
        for k in np.flatnonzero(~np.isfinite(x)):
            x[k] = self.inputs.marginals[k].ppf(0.5)
        return x


def lay_out(feeder: Feeder, variations: Mapping[str, Variation], pairs: KeyPairs) -> Layout:
    marginals: dict[str, Marginal] = {}
    names: dict[str, list[str]] = {}
    groups, within = {}, {}
    targets: list[Target] = []
    target_input: list[int] = []
    for key, variation in variations.items():
        try:
            matches = matching_targets(feeder, variation.patterns)
            check_law(feeder, matches, variation.distribution)
            names[key] = [f"{key}[{each.name}]" for each in matches] if variation.each else [key]
            if len(marginals) + len(names[key]) > MAX_INPUTS:
                raise ValueError(f"A study may have {MAX_INPUTS:,} inputs at most.")
            if variation.correlation is not None:
                within[key] = _copula(feeder, variation.correlation, names[key], matches)
        except ValueError as error:
            raise ValueError(f"Input {key!r}: {error}") from None
        groups[key] = tuple(range(len(marginals), len(marginals) + len(names[key])))
        marginals |= dict.fromkeys(names[key], variation.distribution)
        targets += matches
        target_input += groups[key] * (1 if variation.each else len(matches))
    parse_targets(feeder, [target.name for target in targets])  # no value may be set twice
    inputs = Inputs(marginals, copula=joined_copulas(names, within, pairs, marginals))
    return Layout(inputs, groups, tuple(targets), np.array(target_input, dtype=np.intp))


def _copula(
    feeder: Feeder,
    correlation: Correlation | ByDistance,
    names: list[str],
    targets: Sequence[Target],
) -> GaussianCopula:
    if isinstance(correlation, Correlation):
        return correlation.copula(names, [target.name for target in targets])
    check_matrix_size(len(names))
    return correlation.copula(names, device_distances_km(feeder, targets))
