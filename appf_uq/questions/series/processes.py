"""What is uncertain within a scenario. Each process takes one input: its seed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from appf_uq.base.arguments import is_number, whole_number
from appf_uq.grid.shapes import Array
from appf_uq.jit.kernel import kernel
from appf_uq.model.variations import Variation, checked_patterns, vary
from appf_uq.questions.series.clock import YEAR_FROM_S, Clock, Recorded
from appf_uq.questions.series.profiles import Profiles, as_profiles
from appf_uq.samplers import Inputs, Marginal, as_marginal
from appf_uq.tables.timestamps import DAY_S

Generators = Sequence[np.random.Generator]
"""One for each scenario."""
Advance = Callable[[int], Array]
"""Gives the next so many steps, as (scenarios, steps, columns)."""

_THURSDAY, _SATURDAY = 3, 5
_DAY_MINUTES = 1440
_LEVELS = (np.arange(1024) + 0.5) / 1024


def repeating(course: Recorded, clock: Clock, generators: Generators) -> Advance:
    """In place of a process: the same values in every scenario."""
    step = 0

    def advance(steps: int) -> Array:
        nonlocal step
        step += steps
        return course.over(clock.step_s * np.arange(step - steps, step)[None], clock.step_s)

    return advance


@dataclass(frozen=True, eq=False)
class Noise:
    variation: Variation
    minutes: float

    def __post_init__(self) -> None:
        if not (is_number(self.minutes) and self.minutes >= 0):
            raise ValueError(f"minutes is a noise's memory, from 0 up, not {self.minutes!r}.")

    @property
    def patterns(self) -> tuple[str, ...]:
        return self.variation.patterns

    def begin(self, joint: Inputs, clock: Clock, generators: Generators) -> Advance:
        kept = float(np.exp(-clock.step_s / 60 / self.minutes)) if self.minutes else 0.0
        last = np.array([rng.standard_normal(joint.latent_size) for rng in generators])

        def advance(steps: int) -> Array:
            latent = np.empty((len(last), steps, joint.latent_size))
            for rng, own in zip(generators, latent, strict=True):
                rng.standard_normal(out=own)
            if kept:  # AR(1): x(t) = kept·x(t - 1) + √(1 - kept²)·noise(t)
                latent *= (1 - kept**2) ** 0.5
                for before, now in pairwise([last, *latent.swapaxes(0, 1)]):
                    now += kept * before
                last[:] = latent[:, -1]
            values = joint.values_at(latent.reshape(-1, joint.latent_size))
            return values.reshape(len(last), steps, len(joint))

        return advance


def noise(
    pattern: str | Iterable[str],
    distribution: Any,
    *,
    minutes: float,
    each: bool = False,
    correlation: Any = None,
) -> Noise:
    """Like :func:`vary`, but it wanders from step to step, such as clouds or a customer's habits.

    At any step it has ``distribution``. The correlation of its normal scores over time falls to
    1/e in ``minutes``; with 0, every step is drawn anew.
    """
    return Noise(vary(pattern, distribution, each=each, correlation=correlation), minutes)


@dataclass(frozen=True, eq=False)
class Days:
    patterns: tuple[str, ...]
    within_days: int
    keep_weekdays: bool

    def candidates(self, clock: Clock) -> tuple[Array, Array]:
        """(days, choices): by how many days each day may shift, and how many choices it has."""
        first, end = (clock.since_midnight_s(0) + each_s for each_s in clock.covered_s)
        first, count = int(np.ceil(first / DAY_S)), int(end // DAY_S - np.ceil(first / DAY_S))
        days, reach = np.arange(clock.days)[:, None], min(self.within_days, max(count, 1))
        own = (days - first) % max(count, 1) if first == 0 else days - first
        source = own + np.arange(-reach, reach + 1)
        source = source % count if count * DAY_S >= YEAR_FROM_S else source
        fits = (source >= 0) & (source < count)
        if self.keep_weekdays and clock.dated:
            weekday = clock.begin_s // DAY_S + first + _THURSDAY
            fits &= ((weekday + source) % 7 >= _SATURDAY) == ((weekday + own) % 7 >= _SATURDAY)
        elif self.keep_weekdays:
            fits &= (source - own) % 7 == 0
        choices = fits.sum(axis=1)
        if choices.max() < 2:
            raise ValueError(
                f"The shapes and profiles cover {max(count, 0)} whole days, among which no day has "
                "another to swap with. Give longer ones, raise within_days, or set keep_weekdays "
                "to false."
            )
        order = np.argsort(~fits, axis=1, kind="stable")
        shifts = np.where(fits, source + first - days, 0)
        return np.take_along_axis(shifts, order, axis=1), choices


def resample_days(
    pattern: str | Iterable[str] = "*", *, within_days: int = 21, keep_weekdays: bool = True
) -> Days:
    """Each day takes the shapes and profiles of a random day nearby, the same for all that match.

    With ``keep_weekdays``, weekends swap only with weekends. Where no dates are known, that takes
    the same day of another week.
    """
    within_days = whole_number("within_days", within_days, 1, 366)
    return Days(checked_patterns(pattern), within_days, bool(keep_weekdays))


@dataclass(frozen=True, eq=False)
class Pool:
    patterns: tuple[str, ...]
    profiles: Profiles
    replace: bool

    def choose(self, members: int, elements: int, generators: Generators) -> Array:
        return np.array([rng.choice(members, elements, self.replace) for rng in generators])


def pool(pattern: str | Iterable[str], profiles: Any, *, replace: bool = True) -> Pool:
    """In each scenario, every element that matches follows a random one of these profiles."""
    return Pool(checked_patterns(pattern), as_profiles(profiles), bool(replace))


@dataclass(frozen=True, eq=False)
class Charging:
    patterns: tuple[str, ...]
    arrival_hour: Marginal
    energy_kwh: Marginal
    chance: float

    def begin(self, joint: Inputs, kw: Array, clock: Clock, generators: Generators) -> Advance:
        """The share of each step for which each charger runs."""
        sessions: list[tuple[Array, Array]] = []
        busy_until_h = np.full((len(generators), len(kw)), -np.inf)
        day, step = -1, 0  # The evening before can reach into the first day.

        def advance(steps: int) -> Array:
            nonlocal day, step, busy_until_h
            edges_h = clock.since_midnight_s(step + np.arange(steps + 1)) / 3600
            while 24 * day < edges_h[-1]:
                latent = np.concatenate([rng.standard_normal((len(kw), 2)) for rng in generators])
                arrival_h, kwh = joint.values_at(latent).T.reshape(2, -1, len(kw))
                comes = np.array([rng.random(len(kw)) < self.chance for rng in generators])
                start_h = np.maximum(24 * day + arrival_h % 24, busy_until_h)
                end_h = start_h + comes * np.maximum(kwh, 0.0) / kw
                busy_until_h, day = np.where(comes, end_h, busy_until_h), day + 1
                sessions.append((start_h, end_h))
            shares = np.zeros((len(generators), steps, len(kw)))
            for start_h, end_h in sessions:
                _add_sessions(start_h, end_h, edges_h, shares)
            sessions[:] = [each for each in sessions if each[1].max() > edges_h[-1]]
            step += steps
            return shares

        return advance

    def mean_day(self, kw: Array, clock: Clock) -> Recorded:
        """By the minute, the chance that each charger runs, if no car has to wait."""
        arrivals = np.rint(60 * self.arrival_hour.ppf(_LEVELS)).astype(np.int64) % _DAY_MINUTES
        arriving = np.fft.rfft(np.bincount(arrivals, minlength=_DAY_MINUTES))
        kwh, minutes = np.maximum(self.energy_kwh.ppf(_LEVELS), 0.0), np.arange(_DAY_MINUTES)
        sizes_kw, size_of = np.unique(kw, return_inverse=True)
        shares = np.empty((_DAY_MINUTES, len(sizes_kw)))
        for k, size_kw in enumerate(sizes_kw):
            days, rest = np.divmod(60 * kwh[:, None] / size_kw, _DAY_MINUTES)
            still_on = (days + np.clip(rest - minutes, 0, 1)).mean(axis=0)
            shares[:, k] = np.fft.irfft(arriving * np.fft.rfft(still_on)) / len(arrivals)
        return Recorded(self.chance * shares.clip(0)[:, size_of], 60.0, clock.since_midnight_s(0))


@kernel
def _add_sessions(start_h: Array, end_h: Array, edges_h: Array, shares: Array) -> None:
    step_h = edges_h[1] - edges_h[0]
    for scenario in range(len(shares)):
        for k in range(shares.shape[2]):
            start, end = start_h[scenario, k], end_h[scenario, k]
            step = max(int((start - edges_h[0]) / step_h) - 1, 0)
            while step < shares.shape[1] and edges_h[step] < end:
                hours = min(end, edges_h[step + 1]) - max(start, edges_h[step])
                shares[scenario, step, k] += max(hours, 0.0) / (edges_h[step + 1] - edges_h[step])
                step += 1


def charging(
    pattern: str | Iterable[str], *, arrival_hour: Any, energy_kwh: Any, chance: float = 1.0
) -> Charging:
    """Each load that matches is a charger that runs at its own kW, from a car's arrival until full.

    A car comes on each day with this ``chance``, and waits if the one before is not done.
    """
    if not (is_number(chance) and 0 <= chance <= 1):
        raise ValueError(f"chance is that of a session on one day, from 0 to 1, not {chance!r}.")
    laws = as_marginal(arrival_hour), as_marginal(energy_kwh)
    if not (-24 < laws[0].ppf(0.5) < 48 and laws[1].ppf(0.5) >= 0):
        raise ValueError("arrival_hour is an hour of the day, and energy_kwh must not be negative.")
    return Charging(checked_patterns(pattern), *laws, float(chance))


Process = Noise | Days | Pool | Charging
