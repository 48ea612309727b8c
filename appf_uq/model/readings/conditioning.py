"""The way from readings to the law of the inputs."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from appf_uq.base.words import listing
from appf_uq.jit.lanes import Array
from appf_uq.model.readings.bad_data import suspect_tap
from appf_uq.model.readings.chains import POOL, Chains, Mixture, Shear, corrected, effective
from appf_uq.model.readings.gaussian import Fit, linearised, tap_steps
from appf_uq.model.readings.meters import MeterModel
from appf_uq.model.readings.posterior import Likelihood, Posterior
from appf_uq.model.readings.tap_states import from_any_start, mixture_of, over_states, rounded

MAX_INPUTS = 20_000
_CLOUD, _MOST_UPDATES = 256, 6
_SMALL_MISS, _LARGE_MISS = 0.5, 1.2
_WELL_KNOWN_SPREAD = 0.8
_FINER_STD = 0.3
_MOST_MEMORY, _NODE_STEPS = 0.3, 10**6
_UNEXPLAINED = 1e-5
"""The chance of a χ² as large as one that is refused."""
_ODDS_OF_ANOTHER_START = 10


def conditioned(study: Any, readings: pd.DataFrame, shared: dict[Hashable, Any]) -> Posterior:
    """``shared`` keeps what does not depend on the values, for other readings of these meters."""
    if len(study.input_names) > MAX_INPUTS:
        raise ValueError(f"Readings can condition {MAX_INPUTS:,} inputs at most. Vary fewer.")
    with threadpool_limits(1), np.errstate(invalid="ignore"):
        return _Conditioning(study, readings, shared).run()


class _Conditioning:
    def __init__(self, study: Any, readings: pd.DataFrame, shared: dict[Hashable, Any]) -> None:
        self._study, self._prior, self._readings = study, study.layout.inputs, readings
        self._value, self._std = readings["value"].to_numpy(), readings["std"].to_numpy()
        controls, self._rng = study.feeder.controls, np.random.default_rng(1)
        self._free = np.array([study.controls_act and c.name not in study.held for c in controls])
        self._limits = np.array([each.position_limits for each in controls]).reshape(-1, 2).T
        key = (*readings["place"], *readings["quantity"], *study.held.items())
        # The meters' model is as exact as the least stds so far ask, but for a small factor.
        known = shared.get(key)
        known_std = known[0].std if known else np.inf
        if not known or np.any(self._std < _FINER_STD * known_std):
            known = self._before(readings.assign(std=np.minimum(self._std, known_std)))
            shared.clear()
            shared[key] = known
        self._meters, self._usual, self._first = known

    def _before(self, readings: pd.DataFrame) -> tuple[Any, ...]:
        meters, positions, free = MeterModel(self._study, readings), None, self._free
        z = np.random.default_rng(0).standard_normal((_CLOUD, self._prior.latent_size))
        usual = self._study.flow.start, np.zeros((len(free), len(free)))
        if free.any():
            states = meters(self._prior.from_latent(z), None)[1]
            # The cloud is small, and the readings may be of a rare moment.
            wide = 2 * np.atleast_2d(np.cov(states.T)) + 0.25 * np.diag(free)
            usual = states.mean(axis=0), wide
            positions = np.rint(usual[0]).astype(int)
        return meters, usual, linearised(meters, self._prior, z, positions, free)

    def run(self) -> Posterior:
        fit, used = self._updated()
        misfit = Likelihood(self._meters, self._prior, self._value, self._std, used)
        suspects = self._suspects(fit, used)
        most_steps = int(np.clip(_NODE_STEPS // len(self._study.feeder.nodes), 256, 1024))
        mixture = self._best_mixture(fit, misfit)
        chains = corrected(mixture, misfit, self._rng, most_steps)
        if chains and chains.memory > _MOST_MEMORY:  # The pool has shown which components count.
            seen = np.bincount(chains.pool.component, minlength=len(mixture.shares)) / POOL
            if abs(seen - mixture.shares).sum() > 0.5:
                mixture = replace(mixture, shares=0.2 * mixture.shares + 0.8 * seen)
                chains = corrected(mixture, misfit, self._rng, most_steps)
        if chains and self._free.any():
            self._refuse_other_start(fit, misfit, chains)
        most_misfit = special.chdtri(used.sum(), _UNEXPLAINED)
        if not chains or chains.memory > _MOST_MEMORY or chains.pool.misfit.mean() > most_misfit:
            raise ValueError(self._refusal())
        off, spread = fit.surprises(used)
        judged = {"expected": self._value - off * self._std, "off_by": off / spread, "used": used}
        judged["suspect"] = suspects
        return Posterior(self._readings.assign(**judged), mixture, chains, misfit)

    def _refuse_other_start(self, fit: Fit, misfit: Likelihood, chains: Chains) -> None:
        """Unlikely inputs can stand in for a tap that rests elsewhere, and give a wrong law."""
        state, log_evidence = from_any_start(fit, misfit.used, self._limits, misfit, self._rng)
        if log_evidence - chains.log_evidence > np.log(_ODDS_OF_ANOTHER_START):
            differs = state != np.median(chains.pool.positions, axis=0)
            names = self._study.feeder.control_names
            rows = np.flatnonzero(differs if differs.any() else self._free)
            raise ValueError(
                f"The readings speak for {listing([f'{names[k]} at {state[k]}' for k in rows])}, "
                "which the study would hardly reach from its start. Real taps depend on the past, "
                "so add their positions as readings."
            )

    def _suspects(self, fit: Fit, used: Array) -> Array:
        """A tap that is held in the wrong place makes sound readings look bad."""
        found, fixed = np.full(len(used), "", object), ~self._free.astype(bool)
        if used.all() or not fixed.any() or self._study.flow.calls:
            return found
        x, steps = self._prior.from_latent(fit.linear.z.mean(0)[None])[0], 0 * fit.linear.steps
        steps[:, fixed] = tap_steps(self._meters, x, fit.linear.positions, fixed)
        control, position, rows = suspect_tap(fit, used, steps, self._limits)
        name = self._study.feeder.control_names[control]
        if len(rows) > 1:
            raise ValueError(
                f"{name} is held at {fit.linear.positions[control]}, but {self._named(rows)} say "
                f"that it is near {position}. Give its true position as a reading."
            )
        found[rows] = f"{name} at {position}"
        return found

    def _named(self, rows: Array) -> str:
        return listing(
            [" ".join(row) for row in self._readings[["place", "quantity"]].values[rows]]
        )

    def _best_mixture(self, fit: Fit, misfit: Likelihood) -> Mixture:
        """Where the line misses much, a shear helps with curves, and a wider update with jumps."""
        if fit.missed < _LARGE_MISS:
            return self._mixture(fit, None, misfit)
        first, worth = Fit(self._first, self._value, self._std, self._usual), {}
        for own, shear in (self._sheared(fit, misfit), (fit, None), (first, None)):
            mixture = self._mixture(own, shear, misfit)
            worth[mixture] = np.nan_to_num(effective(mixture.draw(misfit, self._rng).log_weight))
            if worth[mixture] > POOL / 10:
                break
        return max(worth, key=worth.__getitem__)

    def _mixture(self, fit: Fit, shear: Shear | None, misfit: Likelihood) -> Mixture:
        if self._free.any():
            return over_states(fit, misfit.used, self._limits, shear, misfit, self._rng)
        update = fit.update(misfit.used, positions_known=True)
        mean = update.gain @ fit.innovation(misfit.used)
        return mixture_of(update, mean[None], np.ones(1), shear)

    def _cloud(self, fit: Fit, used: Array, *, is_first: bool) -> tuple[Array, Array | None]:
        """Draws of z, and the likeliest positions. Only a good line can tell whole positions."""
        normals = self._rng.standard_normal((_CLOUD, self._prior.latent_size))
        update, positions = fit.update(used, positions_known=not is_first), None
        innovations = fit.innovation(used)[None]
        if self._free.any():
            positions = np.rint(fit.positions(used)[0]).clip(*self._limits).astype(int)
        if self._free.any() and not is_first:
            states = rounded(*fit.positions(used), self._rng).clip(*self._limits)
            chances = special.softmax(fit.log_evidence(used, fit.innovation(used, states)))
            states = self._rng.choice(states, _CLOUD, p=chances)
            innovations, positions = fit.innovation(used, states), np.median(states, 0).astype(int)
        return update.draw(innovations, normals), positions

    def _updated(self) -> tuple[Fit, Array]:
        """Linearise where the last update lies, until it and the list of bad readings rest."""
        fit = Fit(self._first, self._value, self._std, self._usual)
        sound = used = fit.screened(np.ones(len(self._value), bool), coarse=True)
        for _ in range(_MOST_UPDATES):
            self._refuse_if_few(used)
            z, positions = self._cloud(fit, used, is_first=fit.linear is self._first)
            linear = linearised(self._meters, self._prior, z, positions, self._free)
            before, missed, fit = used, fit.missed, Fit(linear, self._value, self._std, self._usual)
            used = fit.screened(sound, coarse=False)
            self._refuse_if_few(used)
            update = fit.update(used, positions_known=False)
            moved = update.gain @ fit.innovation(used) - update.axes @ z.mean(axis=0)
            rests = np.mean((moved / (z @ update.axes.T).std(axis=0)) ** 2) < 1
            if (used == before).all() and rests and not _SMALL_MISS < fit.missed < missed / 3:
                break
        return fit, used

    def _sheared(self, fit: Fit, misfit: Likelihood) -> tuple[Fit, Shear]:
        """Also the fit, with only the noise that the shear leaves."""
        linear, used, z = fit.linear, misfit.used, fit.linear.z
        positions = linear.positions if self._free.any() else None

        def shear_of(fit: Fit) -> tuple[Shear, Array]:
            update = fit.update(used, positions_known=True)
            known = update.spread < _WELL_KNOWN_SPREAD
            axes = update.axes[known]
            shear = Shear(axes, axes @ z.mean(axis=0), update.gain[known], z, positions)
            off = shear.off_by(misfit, z)
            return shear._replace(mean=np.nanmean(off, axis=0)), off

        first, off = shear_of(fit)
        kept = z - z @ first.axes.T @ first.axes
        on_the_line = (kept - kept.mean(axis=0)) @ linear.slopes[used].T
        beyond = (first.mean - off) * self._std[used] - on_the_line
        residuals = linear.residuals.copy()
        residuals[:, used] -= np.nan_to_num(beyond)
        fit = Fit(replace(linear, residuals=residuals), self._value, self._std, self._usual)
        return fit, shear_of(fit)[0]

    def _refuse_if_few(self, used: Array) -> None:
        if used.mean() < 0.5:
            raise ValueError(
                f"The study cannot explain most of the readings: {self._named(~used)}. Check "
                "their units and the taps, or widen the laws of the inputs."
            )

    def _refusal(self) -> str:
        text = "No distribution of the inputs that fits these readings could be found."
        if self._free.any():
            text += (
                " The controls may stand where the study would not move them from its start, so "
                "add their positions as readings."
            )
        return f"{text} A larger std helps too, and should cover the errors of the circuit's model."
