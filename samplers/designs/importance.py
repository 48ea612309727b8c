"""Importance sampling from a given proposal.

A sample drawn from the density q in place of p weighs p / q.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from appf_uq.base.arguments import Seed

from ..laws.inputs import Inputs, random_stream
from ..laws.marginals import Marginal
from ..laws.quantile_tables import MarginalTables
from .design import Design, Segment
from .latin import LatinDesign, usual_replicates
from .shift_mixture import ShiftMixture
from .tilting import tilts_of, with_tilts


@dataclass(frozen=True)
class ImportanceSampling:
    """Draws from `proposal`, with weights that restore the inputs' own law.

    The proposal is a `ShiftMixture`, or a mapping from some input names to the distributions to
    draw them from.
    """

    proposal: ShiftMixture | Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.proposal, ShiftMixture | Mapping):
            raise ValueError(
                "a proposal is a ShiftMixture, or a mapping from input names to distributions "
                f'such as {{"load": Normal(1.3, 0.1)}}, not {self.proposal!r}'
            )

    def design(
        self, inputs: Inputs, samples: int, *, rng: Seed = None, sequential: bool = False
    ) -> Design:
        """A design of `samples` draws. A `sequential` one may be cut short at its `stops`."""
        kind = MixtureDesign if isinstance(self.proposal, ShiftMixture) else ReplacedDesign
        replicates = usual_replicates(samples, sequential=sequential)
        return kind(self.proposal, inputs, samples, replicates, rng, sequential)


class MixtureDesign(LatinDesign):
    """Latin hypercubes of latent normals, dealt out evenly among a mixture's components."""

    kind = "importance"
    weighted = True

    def __init__(self, proposal: Any, inputs: Inputs, *more: Any) -> None:
        super().__init__(inputs, *more)
        if proposal.centres.shape[1] != inputs.latent_size:
            raise ValueError(
                f"the proposal's centres have {proposal.centres.shape[1]} coordinates, but the "
                f"inputs have {inputs.latent_size} latent normals"
            )
        self._mixture = with_tilts(proposal, tilts_of(inputs))
        self.max_weight = 1 / proposal.defensive if proposal.defensive else np.inf

    def _latent_tiles(self, segment: Segment, first: int, rows: int) -> Iterator[np.ndarray]:
        offset = random_stream(self._entropy, segment.start, 3).random()
        for latent in super()._latent_tiles(segment, first, rows):
            selectors = (np.arange(first, first + len(latent)) + offset) / segment.size
            first += len(latent)
            yield self._mixture.shifted(latent, selectors)

    def _weighted_values(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = self._mixture.weights(latent)
        return self.inputs.values_at(latent), weights


class ReplacedDesign(LatinDesign):
    """Some marginals replaced by others under the same copula, weighted by the densities."""

    kind = "importance"
    weighted = True
    max_weight = np.inf

    def __init__(self, proposal: Any, inputs: Inputs, *more: Any) -> None:
        super().__init__(inputs, *more)
        replacements = Inputs(proposal)
        self._replaced = {
            inputs.index(name): marginal
            for name, marginal in zip(replacements.names, replacements.marginals, strict=True)
        }
        pairs: dict[tuple[int, int], list[int]] = {}
        for column, marginal in self._replaced.items():
            pairs.setdefault((id(marginal), id(inputs.marginals[column])), []).append(column)
        self._alike = list(pairs.values())
        for column, *_ in self._alike:
            _check_covers(self._replaced[column], inputs.marginals[column], inputs.names[column])
        self._tables = MarginalTables(
            [self._replaced.get(column, own) for column, own in enumerate(inputs.marginals)]
        )
        self._dependent = [
            _copula_terms(inputs, group, np.isin(group, list(self._replaced)))
            for group in inputs.independent_groups
            if len(group) > 1 and not self._replaced.keys().isdisjoint(group)
        ]

    def _weighted_values(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.inputs.factor_model.scores(latent, reproducible=True)
        x = scores.copy()
        self._tables.overwrite(x)
        return x, self._weights(x, scores)

    def _weights(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        log_weights = np.zeros(len(x))
        own_scores = scores.copy()
        for columns in self._alike:
            own, values = self.inputs.marginals[columns[0]], x.take(columns, axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.log(own.pdf(values) / self._replaced[columns[0]].pdf(values))
            log_weights += np.nan_to_num(ratios, nan=-np.inf, posinf=-np.inf, neginf=-np.inf).sum(1)
            if self._dependent:
                levels = np.clip(own.cdf(values), 1e-300, 1 - 2.0**-53)
                own_scores[:, columns] = special.ndtri(levels)
        for group, changed, matrix in self._dependent:
            both = (own_scores + scores).take(group, axis=1)
            change = np.einsum("ni,ij->nj", (own_scores - scores).take(changed, axis=1), matrix)
            log_weights -= np.sum(change * both, axis=1) / 2
        return np.exp(log_weights)


def _check_covers(proposal: Marginal, own: Marginal, name: str) -> None:
    """Refuse a proposal that has no density, or that never draws some of an input's values."""
    values = own.ppf(np.concatenate([[1e-9], np.linspace(0.001, 0.999, 200), [1 - 1e-9]]))
    try:
        own.pdf(values)
        density = proposal.pdf(values)
    except ValueError as error:
        raise ValueError(
            f"input {name!r}: {error}, so it cannot be reweighted this way; use a ShiftMixture"
        ) from error
    low, high = proposal.support()
    missed = values[(values < low) | (values > high) | ~(density > 0)]
    if missed.size:
        raise ValueError(
            f"the proposal for {name!r} never draws values such as {missed[0]:.4g}, which the "
            "input can take, so every estimate would be biased; widen it"
        )


def _copula_terms(
    inputs: Inputs, group: tuple[int, ...], changed: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The group, its changed columns, and their rows of the copula density's quadratic form."""
    if inputs.factor_model.warp_of(group):
        raise ValueError(
            f"{inputs.names[group[0]]!r} is in a copula that is not Gaussian, whose marginals "
            'cannot be replaced; use a ShiftMixture, or sampler="importance"'
        )
    correlation = inputs.normal_correlation(group)
    if np.linalg.eigvalsh(correlation)[0] < 1e-8:
        raise ValueError(
            f"{inputs.names[group[0]]!r} is in a perfectly dependent group, which has no density "
            "to reweight; use a ShiftMixture"
        )
    form = np.linalg.inv(correlation) - np.eye(len(group))
    return np.array(group), np.array(group)[changed], form[changed]
