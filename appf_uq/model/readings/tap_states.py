"""A Gaussian update for each state of the controls that could explain the readings.

Candidates are rounded draws of the positions' Gaussian (Klein, 2000), and the states in which the
controls end at samples of the candidates. The exact weights decide among them later.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from appf_uq.jit.lanes import Array
from appf_uq.model.readings.chains import POOL, Misfit, Mixture, Shear, effective, log_mean, warmest
from appf_uq.model.readings.gaussian import Fit, Update

_PRIOR_SHARE = 0.1
"""Draws from the prior find what a Gaussian misses, such as a second way to give a current."""
_CANDIDATES, _MOST_ROUNDS, _ENOUGH_EFFECTIVE = 256, 6, 100
_POSITIONS_IN_BAND = 3


def mixture_of(update: Update, means: Array, shares: Array, shear: Shear | None) -> Mixture:
    ones, order = np.ones_like(update.spread), np.argsort(-shares)[:_CANDIDATES]
    order = order[shares[order] > 1e-6]
    spreads = np.vstack([np.tile(update.spread, (len(order), 1)), ones])
    shares = np.append(shares[order] / shares[order].sum() * (1 - _PRIOR_SHARE), _PRIOR_SHARE)
    return Mixture(update.axes, np.vstack([means[order], 0 * ones]), spreads, shares, shear)


def over_states(
    fit: Fit,
    used: Array,
    limits: Array,
    shear: Shear | None,
    misfit: Misfit,
    rng: np.random.Generator,
) -> Mixture:
    update = fit.update(used, positions_known=True)
    known: dict[bytes, list[Any]] = {}
    """By state: its mean along the axes, its score, and where the controls end from that mean."""

    def examine(states: Array) -> None:
        fresh = [state for state in np.unique(states, axis=0) if state.tobytes() not in known]
        if not fresh:
            return
        innovations = fit.innovation(used, states := np.array(fresh))
        # Steps of taps do not quite add up, so each state gets its own offset.
        z = innovations @ update.gain.T @ update.axes
        linear = z @ (fit.linear.slopes[used] / fit.std[used, None]).T
        exact = misfit.off_by(z, states) + linear - bias
        innovations = np.where(np.isfinite(exact), exact, innovations)
        means = innovations @ update.gain.T
        ended = misfit(means @ update.axes)[1].astype(states.dtype)
        scores = fit.log_evidence(used, innovations) - abs(ended - states).sum(axis=1)
        for state, *found in zip(states, means, scores, ended, strict=True):
            known[state.tobytes()] = found

    reference = fit.linear.positions[None].astype(np.int64)
    innovation = fit.innovation(used, reference)
    z = innovation @ update.gain.T @ update.axes
    linear = z @ (fit.linear.slopes[used] / fit.std[used, None]).T
    bias = np.nan_to_num(misfit.off_by(z, reference) + linear - innovation)
    examine(rounded(*fit.positions(used), rng).clip(*limits))
    cloud = None
    for _ in range(_MOST_ROUNDS):
        best = sorted(known.values(), key=lambda each: -each[1])[: _CANDIDATES // 8]
        examine(np.array([ended for _, _, ended in best]))
        means, scores, _ = map(np.array, zip(*known.values(), strict=True))
        shares = special.softmax(scores)
        if cloud is not None:
            power = warmest(cloud.log_weight, 8, 1.0)
            place = {key: k for k, key in enumerate(known)}
            rows = [place[state.tobytes()] for state in cloud.positions.astype(np.int64)]
            weights = special.softmax(power * cloud.log_weight)
            shares = 0.4 * shares + 0.6 * np.bincount(rows, weights, len(known))
        mixture = mixture_of(update, means, shares, shear)
        if cloud is not None and effective(cloud.log_weight) > _ENOUGH_EFFECTIVE:
            break
        cloud = mixture.draw(misfit, rng)
        examine(cloud.positions.astype(np.int64))
    return mixture


def from_any_start(
    fit: Fit, used: Array, limits: Array, misfit: Any, rng: np.random.Generator
) -> tuple[Array, float]:
    """The state that fits best, and the log evidence if controls may rest anywhere in band."""
    mean, covariance = fit.positions(used)
    states = np.unique(rounded(mean, covariance, rng).clip(*limits), axis=0)
    innovations = fit.innovation(used, states)
    scores, update = fit.log_evidence(used, innovations), fit.update(used, positions_known=True)
    best = scores.argmax()
    mixture = mixture_of(update, (update.gain @ innovations[best])[None], np.ones(1), None)
    cloud = mixture.draw(replace(misfit, positions=states[best]), rng)
    others = special.logsumexp(scores - scores[best])
    log_prior = -np.log(_POSITIONS_IN_BAND) * np.count_nonzero(np.diag(covariance))
    return states[best], log_mean(cloud.log_weight) + others + log_prior


def rounded(mean: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """Whole numbers, each drawn given those before it, and the best known first."""
    states, covariance = np.tile(mean, (POOL, 1)), covariance.copy()
    left = [k for k in range(len(mean)) if covariance[k, k] > 0]
    while left:
        left.remove(k := min(left, key=lambda k: covariance[k, k]))
        variance = max(covariance[k, k], 1e-12)
        drawn = np.rint(states[:, k] + (variance + 0.02) ** 0.5 * rng.standard_normal(POOL))
        states += np.outer(drawn - states[:, k], covariance[k] / variance)
        covariance -= np.outer(covariance[k], covariance[k]) / variance
    return np.rint(states).astype(np.int64)
