"""What is uncertain in a feeder, and how a study's inputs reach a power flow's columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.arguments import fraction
from appf_uq.base.names import matcher, nearest_hint
from appf_uq.base.words import counted
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import IN_SERVICE, Target, parse_targets
from appf_uq.model.correlation import (
    ByDistance,
    Correlation,
    KeyPairs,
    as_correlation,
    check_matrix_size,
    correlation_of,
    element_places,
    joined_copulas,
)
from appf_uq.model.distances import distances_km
from appf_uq.model.law_checks import check_law, factor_doubt, idle_doubt
from appf_uq.model.uptake import Uptake, adopted
from appf_uq.samplers import GaussianCopula, Inputs, Marginal, SamplingWarning, as_marginal
from appf_uq.samplers.laws.marginals import Atoms, distinct

MAX_INPUTS = 100_000


@dataclass(frozen=True, eq=False)
class Variation:
    """One uncertain quantity of a study. Make one with :func:`vary`."""

    patterns: tuple[str, ...]
    distribution: Marginal | dict[str, Marginal]
    """One law, or one for each element under its name."""
    each: bool
    correlation: Correlation | ByDistance | None
    stored: bool = False
    """Whether it comes from a result's file, which opens whatever its factors were."""


def vary(
    pattern: str | Iterable[str], distribution: Any, *, each: bool = False, correlation: Any = None
) -> Variation:
    """Let the elements that match ``pattern`` follow ``distribution``.

    A pattern uses ``*`` and ``?``, and may end in a quantity: ``load.*:kw``. There is one input
    for all matches, or with ``each`` one for every match. ``correlation`` joins those: a rank
    correlation, a matrix, a file of measurements, a :class:`Correlation` or :class:`ByDistance`.

    With ``each``, ``distribution`` may give every element its own law: a mapping by the elements'
    names, or an ``Inputs`` such as ``Inputs.fit("meters.csv")``, which brings its correlation.
    """
    patterns = checked_patterns(pattern)
    if correlation is not None and not each:
        raise ValueError(
            f"A correlation needs each=True: without it, {patterns[0]!r} is a single input."
        )
    if not isinstance(distribution, Inputs | Mapping):
        return Variation(
            patterns, as_marginal(distribution), bool(each), as_correlation(correlation)
        )
    if not each:
        raise ValueError("A law for each element needs each=True. Or give a single distribution.")
    joint = distribution if isinstance(distribution, Inputs) else Inputs(distribution)
    correlation = correlation_of(joint) if correlation is None else correlation
    laws = dict(zip(joint.names, joint.marginals, strict=True))
    return Variation(patterns, laws, True, as_correlation(correlation))


def outage(pattern: str | Iterable[str], chance: float) -> Variation:
    """Let each line, transformer, capacitor or generator that matches be out with this chance.

    A node that loses its supply is at 0 pu, which is an undervoltage.
    """
    levels = np.array([fraction("The chance of an outage", chance), 1.0])
    patterns = [f"{text}:{IN_SERVICE}" for text in checked_patterns(pattern)]
    return vary(patterns, Atoms(np.array([0.0, 1.0]), levels), each=True)


def checked_patterns(pattern: Any) -> tuple[str, ...]:
    patterns = tuple(pattern) if isinstance(pattern, Iterable) else ()
    patterns = (pattern,) if isinstance(pattern, str) else patterns
    if not patterns or not all(isinstance(text, str) for text in patterns):
        raise ValueError(f"Name the elements by text such as 'load.*', not {pattern!r}.")
    return tuple(text.strip().lower() for text in patterns)


def matching_targets(feeder: Feeder, patterns: Sequence[str]) -> tuple[Target, ...]:
    """What the patterns name, in feeder order. A source only matches if its class is spelt out."""
    drivers, branches = feeder.driver_index, feeder.branch_index
    found: dict[str, tuple[bool, int]] = {}
    for pattern in patterns:
        whole = pattern in drivers or ":" not in pattern
        stem, _, suffix = (pattern, "", "") if whole else pattern.rpartition(":")
        if suffix == IN_SERVICE:
            found |= {
                f"{name}:{suffix}": (True, k) for name, k in outage_matches(feeder, stem).items()
            }
            continue
        position = branches if (is_branch := suffix == "impedance") else drivers
        is_open_to_all = is_branch or "source" in stem.partition(".")[0]
        offered = position if is_open_to_all else feeder.devices.names
        matches = [stem] if stem in position else list(filter(matcher(stem), offered))
        if not matches and any(map(matcher(stem), drivers if is_branch else branches)):
            raise ValueError(
                f"{pattern!r} cannot vary. Only lines and transformers take :impedance."
                if is_branch
                else f"{pattern!r} cannot vary. For the impedance, write '{stem}:impedance'."
            )
        if not matches:
            hint = _hint(stem, list(position), ":impedance" * is_branch)
            raise ValueError(f"{pattern!r} matches no enabled element of {feeder.name}.{hint}")
        ending = f":{suffix}" * bool(suffix)
        found |= {name + ending: (is_branch, position[name]) for name in matches}
    return parse_targets(feeder, sorted(found, key=found.__getitem__))


def outage_matches(feeder: Feeder, pattern: str) -> dict[str, int]:
    known = feeder.outage_index
    if not (names := [pattern] if pattern in known else list(filter(matcher(pattern), known))):
        raise ValueError(
            f"{pattern!r} matches no enabled line, transformer, capacitor or generator of "
            f"{feeder.name}.{_hint(pattern, list(known), '')}"
        )
    return {name: known[name] for name in names}


def found_targets(feeder: Feeder, patterns: Sequence[str], strict: bool) -> list[Target]:
    found: dict[str, Target] = {}
    for pattern in patterns:
        try:
            found |= {target.name: target for target in matching_targets(feeder, [pattern])}
        except ValueError:
            if strict:
                raise
    return list(found.values())


def _hint(stem: str, elements: Sequence[str], ending: str) -> str:
    classes = list(dict.fromkeys(name.partition(".")[0] for name in elements))
    if "." not in stem:
        for kind in classes:
            if any(map(matcher(f"{kind}.{stem}"), elements)):
                return f" Did you mean '{kind}.{stem}{ending}'?"
    if stem.partition(".")[2].strip("*"):
        return nearest_hint(stem + ending, (name + ending for name in elements))
    everything = [f"{kind}.*{ending}" for kind in classes]
    offer = f" It has {', '.join(everything)}." * bool(everything)
    return nearest_hint(stem + ending, everything) or offer


@dataclass(frozen=True, eq=False)
class Layout:
    """A study's inputs, and the power flow columns that they set."""

    inputs: Inputs
    groups: dict[str, tuple[int, ...]]
    targets: tuple[Target, ...]
    target_input: NDArray[np.intp]
    uptakes: dict[str, Uptake]

    @property
    def shares(self) -> dict[str, int]:
        """The input of each uptake's share, if that varies. The key's other inputs are lots."""
        return {key: self.groups[key][0] for key, each in self.uptakes.items() if each.share_varies}

    @property
    def adoptable(self) -> set[str]:
        return {target.element for key in self.uptakes for target in self.targets_of(key)}

    def columns(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        if x.shape[1] == len(self.targets) and not self.shares:
            return x
        columns = x.take(self.target_input, axis=1)
        for key, share in self.shares.items():
            own = self.columns_of(key)
            columns[:, own] = adopted(x[:, [share]], columns[:, own])
        return columns

    def columns_of(self, key: str) -> slice:
        inputs = self.groups[key]  # Each key's inputs and targets come in one run.
        return slice(*self.target_input.searchsorted([inputs[0], inputs[-1] + 1]))

    def targets_of(self, key: str) -> tuple[Target, ...]:
        return self.targets[self.columns_of(key)]

    @property
    def typical_inputs(self) -> NDArray[np.float64]:
        """Each input's mean, or its median if it has none."""
        x = self.inputs.mean
        for k in np.flatnonzero(~np.isfinite(x)):
            x[k] = self.inputs.marginals[k].ppf(0.5)
        return x


def lay_out(
    feeder: Feeder, variations: Mapping[str, Variation | Uptake], pairs: KeyPairs
) -> Layout:
    marginals: dict[str, Marginal] = {}
    names: dict[str, list[str]] = {}
    groups, within = {}, {}
    targets: list[Target] = []
    target_input: list[int] = []
    for key, variation in variations.items():
        try:
            matches, laws, doubt = _inputs_of(feeder, key, variation)
            names[key] = list(laws)
            if len(marginals) + len(names[key]) > MAX_INPUTS:
                raise ValueError(f"A study may have {MAX_INPUTS:,} inputs at most.")
            if isinstance(variation, Variation) and variation.correlation is not None:
                within[key] = copula_of(feeder, variation.correlation, names[key], matches)
        except ValueError as error:
            raise ValueError(f"Input {key!r}: {error}") from None
        if doubt:
            SamplingWarning.issue(f"Input {key!r}: {doubt}")
        groups[key] = tuple(range(len(marginals), len(marginals) + len(names[key])))
        marginals |= laws
        targets += matches
        target_input += (
            groups[key] * len(matches) if len(laws) == 1 else groups[key][-len(matches) :]
        )
    parse_targets(feeder, [target.name for target in targets])  # no value may be set twice
    uptakes = {key: each for key, each in variations.items() if isinstance(each, Uptake)}
    # Another key correlates with a share, and not with who adopts.
    names |= {key: names[key][:1] for key, each in uptakes.items() if each.share_varies}
    inputs = Inputs(marginals, copula=joined_copulas(names, within, pairs, marginals))
    return Layout(inputs, groups, tuple(targets), np.array(target_input, dtype=np.intp), uptakes)


def _inputs_of(
    feeder: Feeder, key: str, variation: Variation | Uptake
) -> tuple[tuple[Target, ...], dict[str, Marginal], str]:
    """A key's targets, the law of each of its inputs, and any doubt about them."""
    if isinstance(variation, Uptake):
        elements = [record.element for record in variation.records(feeder, key)]
        sizes = parse_targets(feeder, [f"{element}:size" for element in elements])
        return sizes, variation.laws(key, elements), ""
    targets = matching_targets(feeder, variation.patterns)
    laws, doubt = checked_laws(feeder, variation, targets)
    names = [f"{key}[{each.name}]" for each in targets] if variation.each else [key]
    return targets, dict(zip(names, laws, strict=False)), doubt


def checked_laws(
    feeder: Feeder, variation: Variation, targets: Sequence[Target]
) -> tuple[list[Marginal], str]:
    """The law of each target, and any doubt about them."""
    if isinstance(given := variation.distribution, Marginal):
        laws = [given] * len(targets)
    else:
        names, offered = [target.name for target in targets], list(given.values())
        laws = [offered[k] for k in element_places([*given], names, names, "distribution")]
    shared, index = distinct(laws)
    doubts = []
    for k, law in enumerate(shared):
        own = [targets[place] for place in np.flatnonzero(index == k).tolist()]
        check_law(feeder, own, law)
        if not variation.stored and (doubt := factor_doubt(feeder, own, law)):
            doubts.append(doubt)
    if not variation.stored and (doubt := idle_doubt(feeder, targets)):
        return laws, doubt
    more = f" The same holds for {counted(len(doubts) - 1, 'other element')}." * (len(doubts) > 1)
    return laws, "".join(doubts[:1]) + more


def copula_of(
    feeder: Feeder,
    correlation: Correlation | ByDistance,
    names: list[str],
    targets: Sequence[Target],
) -> GaussianCopula:
    if isinstance(correlation, Correlation):
        return correlation.copula(names, [target.name for target in targets])
    check_matrix_size(len(names))
    return correlation.copula(names, distances_km(feeder, targets))
