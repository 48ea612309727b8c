"""Running methods at equal cost, over and over, to measure their errors."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from appf_uq.base.arguments import Seed, fraction, whole_number
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally

from ..designs.by_name import BY_NAME
from ..designs.design import Design
from ..designs.sobol import Sobol
from ..estimates.intervals import quantile_interval
from ..laws.inputs import Inputs, entropy_of
from ..models import Model, evaluate
from ..rare.proposal_search import least_search_runs
from .comparison import Comparison
from .entries import (
    Aimed,
    Entry,
    Sampled,
    Statistics,
    Tail,
    as_entry,
    require_solved,
)
from .error_rates import rate_interval, rms_interval
from .named_entries import ENTRIES
from .tables import STATISTICS, WITH_ENDS

Samplers = Iterable[Any] | Mapping[str, Any] | None

_REFERENCE_FACTOR, _REFERENCE_REPLICATES = 32, 8
_MOST_SAMPLES = 2**20


def compare_samplers(
    model: Model,
    inputs: Inputs,
    *,
    samplers: Samplers = None,
    samples: int | Iterable[int] = (256, 1024, 4096),
    repeats: int = 20,
    level: float = 0.99,
    threshold: float | None = None,
    reference: Mapping[str, float] | None = None,
    output: str = "output",
    rng: Seed = None,
) -> Comparison:
    """Measure the errors of methods at equal cost, on a model of one output.

    Parameters
    ----------
    model : callable
        From (n, inputs) to (n, outputs), with a row of NaN where it fails.
    inputs : Inputs
        The joint law of its inputs.
    samplers : list or "all", optional
        Names, samplers and builders of surrogates. By default "srs", "lhs", "sobol" and, at the
        sizes that can pay for its search, "importance".
    samples : int or list of int
        The numbers of model runs. One number stands for it, a quarter and a sixteenth.
    repeats : int
        How often each method is run at each number.
    level, threshold : float
        Of the quantile and of the probability. By default the threshold is that quantile.
    reference : dict, optional
        The true mean, std, quantile and probability. By default they come from Sobol points, 32
        times as many as the largest size.
    output : str
        Its name in tables and figures.
    rng : int or numpy.random.Generator, optional
        The seed.
    """
    contest = Contest(model, inputs, samplers, samples, repeats, level, threshold, reference)
    return contest.run(Runner(), output, rng)


class Row(NamedTuple):
    """A method at one budget. One that is `split` into replicates shows what intervals cost."""

    name: str
    entry: Entry
    budget: int
    split: bool = False


@dataclass(frozen=True)
class _Trial:
    row: Row
    tail: Tail
    seed: list[int]

    def __len__(self) -> int:
        return self.row.budget


class Contest:
    """The checked options of a comparison. `methods` are those with names, besides samplers."""

    def __init__(
        self,
        model: Model,
        inputs: Inputs,
        samplers: Samplers,
        samples: int | Iterable[int],
        repeats: int,
        level: float,
        threshold: float | None,
        reference: Mapping[str, float] | None = None,
        methods: Mapping[str, Entry] = ENTRIES,
    ) -> None:
        if not isinstance(samples, Iterable):
            largest = whole_number("samples", samples, 1, _MOST_SAMPLES)
            samples = (max(largest // part, 1) for part in (16, 4, 1))
        sizes = sorted({whole_number("samples", size, 1, _MOST_SAMPLES) for size in samples})
        repeats = whole_number("repeats", repeats, 1, 10_000)
        if not sizes or repeats < 2:
            raise ValueError("a comparison needs a size, and two or more repeats")
        if reference is not None and set(reference) != set(STATISTICS):
            raise ValueError(f"reference must have the keys {', '.join(STATISTICS)}")
        if threshold is not None and not np.isfinite(threshold):
            raise ValueError(f"the threshold must be a finite number, not {threshold}")
        named, chosen = _named(samplers, methods)
        least = least_search_runs(inputs) + 256
        self.rows: list[Row] = []
        for name, entry in named.items():
            if chosen and isinstance(entry, Aimed) and sizes[-1] < least:
                raise ValueError(
                    f'"importance" needs {least:,} samples here, to pay for its search'
                )
            whole = entry.whole() if isinstance(entry, Sampled) else entry
            fewest = least if isinstance(entry, Aimed) else 1
            self.rows += [Row(name, whole, size) for size in sizes if size >= fewest]
            if whole is not entry and whole != entry:
                self.rows.append(Row(name, entry, sizes[-1], split=True))
        self.model, self.inputs, self.repeats = model, inputs, repeats
        self.level, self.threshold, self.reference = fraction("level", level), threshold, reference
        self._true_size = 0 if reference else 1 << (_REFERENCE_FACTOR * sizes[-1] - 1).bit_length()
        self.planned = self._true_size + repeats * sum(row.budget for row in self.rows)

    def run(self, runner: Runner, output: str, rng: Seed) -> Comparison:
        stream = np.random.default_rng(rng)
        with runner:
            tail, truth, doubt, failed = self._truth(runner, stream)
            rows = (row for row in self.rows for _ in range(self.repeats))
            trials = (_Trial(row, tail, entropy_of(stream)) for row in rows)
            total = runner.run(Contest._try, self, trials, Tally)
        figures = total.rows("runs")["figures"].reshape(len(self.rows), self.repeats, -1)
        refusals = [max(each) for each in total.rows("runs")["refusal"].reshape(-1, self.repeats)]
        left_out = {
            row.name: f"{row.name} is left out at {row.budget:,} runs: {why.rstrip('.')}."
            for row, why in zip(self.rows, refusals, strict=True)
            if why
        }
        split, ran = np.array([row.split for row in self.rows]), np.array(refusals) == ""
        if not ran.any():
            raise ValueError(" ".join(left_out.values()))
        index = pd.MultiIndex.from_tuples(
            [(row.name, row.budget) for row in self.rows], names=["sampler", "samples"]
        )
        # The median leaves out the run that warms up.
        seconds = np.quantile(figures[..., 0], 0.5, axis=1, method="lower")
        runs, errors = figures[..., 1].mean(axis=1), (figures[..., 2:] - truth).swapaxes(0, 1)
        table = pd.DataFrame(np.c_[seconds, *rms_interval(errors), runs], index, _COLUMNS)
        rates = {}
        for name in table[ran].index.unique("sampler"):
            own = (index.get_level_values("sampler") == name) & ran & ~split
            found = [rate_interval(runs[own], errors[:, own, k]) for k in range(len(STATISTICS))]
            rates[name] = np.transpose(found).ravel()
        return Comparison(
            table=table[ran & ~split],
            rates=pd.DataFrame(list(rates.values()), pd.Index(rates, name="sampler"), WITH_ENDS),
            reference=dict(zip(STATISTICS, truth.tolist(), strict=True)),
            output=output,
            level=self.level,
            threshold=tail.threshold,
            repeats=self.repeats,
            failed=failed + total.statuses["failed"],
            replicated=table[ran & split],
            reference_error=dict(zip(STATISTICS, doubt.tolist(), strict=True)),
            notes=tuple(left_out.values()),
            converging=tuple({row.name: 0 for row in self.rows if _converges(row.entry)}),
        )

    def _truth(self, runner: Runner, rng: Seed) -> tuple[Tail, np.ndarray, np.ndarray, int]:
        """What is asked, its true values and their standard errors, and the failed runs."""
        if given := self.reference:
            threshold = given["quantile"] if self.threshold is None else self.threshold
            return Tail(self.level, float(threshold)), _listed(given), np.zeros(len(given)), 0
        design = Sobol(replicates=_REFERENCE_REPLICATES).design(
            self.inputs, self._true_size, rng=rng
        )
        total = runner.run(_outputs_at, (self.model, design), design.tasks(), Tally)
        require_solved(values := total.rows("outputs")["values"])
        quantile = quantile_interval(values, self.level).value
        tail = Tail(self.level, float(quantile if self.threshold is None else self.threshold))
        parts = [_listed(tail.statistics(part)) for part in np.split(values, design.replicates)]
        doubt = np.std(parts, axis=0, ddof=1) / np.sqrt(len(parts))
        return tail, _listed(tail.statistics(values)), doubt, total.statuses["failed"]

    def _try(self, trial: _Trial) -> Tally:
        """Keeps one row: the seconds, the runs of the model, and the four statistics."""
        entry, model = trial.row.entry, _Metered(self.model, len(trial))
        started, rng, refusal = time.process_time(), np.random.default_rng(trial.seed), ""
        try:
            with nullcontext() if _converges(entry) else _without_doubts():
                found = entry.estimate(model, self.inputs, len(trial), trial.tail, rng)
        except ValueError as error:
            if model.broken or _converges(entry):
                raise
            found, refusal = {}, str(error) or "it cannot be used here"
        figures = [time.process_time() - started, model.statuses.total(), *_listed(found)]
        tally = Tally(model.statuses + Counter(unused=len(trial) - model.statuses.total()))
        tally.keep("runs", {"figures": np.array([figures]), "refusal": np.array([refusal])})
        return tally


_COLUMNS = ["seconds", *WITH_ENDS, "runs"]


class _Metered:
    """A model of one output that counts its runs, and stops at the budget."""

    def __init__(self, model: Model, budget: int) -> None:
        self._model, self._budget, self.broken = model, budget, False
        self.statuses: Counter[str] = Counter()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if (needed := self.statuses.total() + len(x)) > self._budget:
            raise ValueError(f"it needs at least {needed:,}")
        self.broken = True  # The model's own errors are not a method's refusal.
        outputs = evaluate(self._model, x)
        if outputs.shape[1] != 1:
            raise ValueError(
                f"a comparison is of one output, but the model returns {outputs.shape[1]}; "
                "pick one, as in lambda x: model(x)[:, 0]"
            )
        self.broken, failed = False, int(np.isnan(outputs).sum())
        self.statuses.update(solved=len(x) - failed, failed=failed)
        return outputs[:, 0]


def _outputs_at(job: tuple[Model, Design], samples: range) -> Tally:
    model = _Metered(job[0], len(samples))
    tally = Tally(model.statuses)
    for draws in job[1].blocks(samples.start, samples.stop):
        tally.keep("outputs", {"values": model(draws.x)})
    return tally


def _converges(entry: Entry) -> bool:
    """Whether it takes any budget, and its error is sure to keep falling."""
    return isinstance(entry, Sampled | Aimed)


def _without_doubts() -> warnings.catch_warnings:
    """A method need not warn that it may err, since its error is measured."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def _listed(found: Statistics) -> np.ndarray:
    return np.array([found.get(key, np.nan) for key in STATISTICS], dtype=float)


def _named(samplers: Any, methods: Mapping[str, Entry]) -> tuple[dict[str, Entry], bool]:
    """The entries by name, and whether the user chose each of them."""
    if isinstance(samplers, Mapping):
        pairs, chosen = list(samplers.items()), True
    else:
        listed = list(samplers) if isinstance(samplers, Iterable) else [samplers]
        listed = [samplers] if isinstance(samplers, str) else listed
        if not (chosen := listed not in ([None], ["all"])):
            usual = ["srs", "lhs", "sobol", "importance"]
            listed = (
                usual if samplers is None else [*dict.fromkeys([*usual[:3], *BY_NAME, *methods])]
            )
        pairs = [(_name(each), each) for each in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError('give one or more distinct samplers, or name them: {"name": sampler}')
    return {name: as_entry(each, methods) for name, each in pairs}, chosen


def _name(given: Any) -> str:
    given = getattr(given, "func", given)
    return (
        given.lower()
        if isinstance(given, str)
        else getattr(given, "__name__", type(given).__name__)
    )
