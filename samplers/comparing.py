"""Running sampling strategies at equal cost, over and over, to measure their errors."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.arguments import Seed, fraction, whole_number
from appf_uq.base.deferred import pd
from appf_uq.base.runner import Runner
from appf_uq.base.tally import Tally

from .by_name import as_sampler, is_importance
from .comparison import STATISTICS, Comparison
from .design import Design, Sampler
from .inputs import Inputs, entropy_of
from .intervals import quantile_interval
from .models import Model, evaluate
from .proposal_search import find_proposal, least_search_runs
from .sobol import Sobol

Samplers = Iterable[str | Sampler] | Mapping[str, str | Sampler] | None

_REFERENCE_FACTOR = 32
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
    """Run each sampler `repeats` times at each number of model runs, on a model of one output.

    One number of `samples` stands for it, a quarter and a sixteenth. The default samplers are
    "srs", "lhs", "sobol" and, at the sizes that can pay for its search, "importance". `threshold`
    defaults to the quantile at `level`. Errors are measured from `reference` (with the keys mean,
    std, quantile and probability), or else from one Sobol run of 32 times the largest size.
    """
    contest = Contest(model, inputs, samplers, samples, repeats, level, threshold, reference)
    return contest.run(Runner(), output, rng)


@dataclass(frozen=True)
class _Trial:
    """One run. Without a design, it first pays for a search that ``seed`` decides."""

    samples: int
    design: Design | None = None
    seed: list[int] | None = None

    def __len__(self) -> int:
        return self.samples


class Contest:
    """The checked options of a comparison. A sampler of None finds its own proposal."""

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
        named = _named(("srs", "lhs", "sobol", "importance") if samplers is None else samplers)
        least = least_search_runs(inputs) + 256
        if samplers is not None and None in named.values() and sizes[-1] < least:
            raise ValueError(f'"importance" needs {least:,} samples here, to pay for its search')
        self.entries = [
            (*each, n) for each in named.items() for n in sizes if each[1] or n >= least
        ]
        """Each sampler's name and itself, at each of its sizes."""
        self.model, self.inputs, self.repeats = model, inputs, repeats
        self.level, self.threshold, self.reference = fraction("level", level), threshold, reference
        self._true_size = 0 if reference else 1 << (_REFERENCE_FACTOR * sizes[-1] - 1).bit_length()
        self.planned = self._true_size + (repeats + 1) * sum(n for *_, n in self.entries)

    def run(self, runner: Runner, output: str, rng: Seed) -> Comparison:
        stream = np.random.default_rng(rng)
        with runner:
            truth, failed = self._truth(runner, stream)
            total = runner.run(Contest._try, self, self._trials(stream), Tally)
        # The first run of each entry is left out, so that no sampler pays for warming up.
        runs = total.rows("runs")["figures"].reshape(len(self.entries), self.repeats + 1, -1)[:, 1:]
        errors = np.sqrt(np.mean((runs[..., 2:] - truth) ** 2, axis=1))
        names, _, sizes = zip(*self.entries, strict=True)
        index = pd.MultiIndex.from_arrays([names, sizes], names=["sampler", "samples"])
        rates = {}
        for name in dict.fromkeys(names):
            own = np.array(names) == name
            rates[name] = [_rate(runs[own, :, 1].mean(axis=1), each) for each in errors[own].T]
        return Comparison(
            table=pd.DataFrame(
                np.c_[np.median(runs[..., 0], axis=1), errors], index, ["seconds", *STATISTICS]
            ),
            rates=pd.DataFrame(list(rates.values()), pd.Index(rates, name="sampler"), STATISTICS),
            reference=dict(zip(STATISTICS, truth.tolist(), strict=True)),
            output=output,
            level=self.level,
            threshold=float(self.threshold or 0),
            repeats=self.repeats,
            failed=failed + total.statuses["failed"],
        )

    def _truth(self, runner: Runner, rng: Seed) -> tuple[np.ndarray, int]:
        """The true statistics, and the failures in finding them. It settles the threshold too."""
        if given := self.reference:
            self.threshold = given["quantile"] if self.threshold is None else self.threshold
            return np.array([given[key] for key in STATISTICS]), 0
        design = Sobol(replicates=1).design(self.inputs, self._true_size, rng=rng)
        total = runner.run(_outputs_at, (self.model, design), design.tasks(), Tally)
        if self.threshold is None:
            self.threshold = quantile_interval(_solved_values(total), self.level).value
        return self.statistics(_solved_values(total), None), total.statuses["failed"]

    def _trials(self, rng: np.random.Generator) -> Iterator[_Trial]:
        for _, sampler, size in self.entries:
            for _ in range(self.repeats + 1):
                if sampler is None:
                    yield _Trial(size, seed=entropy_of(rng))
                else:
                    yield _Trial(size, sampler.design(self.inputs, size, rng=rng))

    def _try(self, trial: _Trial) -> Tally:
        """Keeps one row: the seconds, the samples that were drawn, and the four statistics."""
        started, design = time.perf_counter(), trial.design
        if design is None:
            rng = np.random.default_rng(trial.seed)
            search = find_proposal(
                lambda x: -self._beyond(_output(self.model, x)),
                self.inputs,
                budget=max(len(trial) // 3, least_search_runs(self.inputs)),
                rng=rng,
            )
            design = search.sampler.design(self.inputs, len(trial) - search.runs, rng=rng)
        drawn = _outputs_at((self.model, design), range(design.size))
        seconds = time.perf_counter() - started
        found = self.statistics(_solved_values(drawn), drawn.rows("outputs").get("weights"))
        tally = Tally(drawn.statuses + Counter(search=len(trial) - design.size))
        tally.keep("runs", {"figures": np.array([[seconds, design.size, *found]])})
        return tally

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        """How far each value is past the threshold, into the tail."""
        return (values - self.threshold) * (1 if self.level > 0.5 else -1)

    def statistics(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        solved = ~np.isnan(values)
        mass = (np.ones(len(values)) if weights is None else weights)[solved]
        mean = np.average(values[solved], weights=mass)
        std = np.sqrt(np.average((values[solved] - mean) ** 2, weights=mass))
        quantile = quantile_interval(values, self.level, weights=weights).value
        tail = mass @ (self._beyond(values[solved]) > 0) / len(values)
        return np.array([mean, std, quantile, tail])


def _outputs_at(job: tuple[Model, Design], samples: range) -> Tally:
    tally, (model, design) = Tally(), job
    for draws in design.blocks(samples.start, samples.stop):
        values = _output(model, draws.x)
        failed = int(np.isnan(values).sum())
        tally.statuses.update(solved=len(values) - failed, failed=failed)
        weights = {} if draws.weights is None else {"weights": draws.weights}
        tally.keep("outputs", {"values": values, **weights})
    return tally


def _output(model: Model, x: np.ndarray) -> np.ndarray:
    outputs = evaluate(model, x)
    if outputs.shape[1] != 1:
        raise ValueError(
            f"a comparison is of one output, but the model returns {outputs.shape[1]}; "
            "pick one, as in lambda x: model(x)[:, 0]"
        )
    return outputs[:, 0]


def _solved_values(tally: Tally) -> np.ndarray:
    if not tally.statuses["solved"]:
        raise ValueError(
            f"the model failed (returned NaN) for all {tally.samples:,} samples of a run"
        )
    return tally.rows("outputs")["values"]


def _named(samplers: Any) -> dict[str, Sampler | None]:
    if isinstance(samplers, Mapping):
        pairs = list(samplers.items())
    else:
        listed = [samplers] if isinstance(samplers, str) else list(samplers)
        names = (
            s.lower() if isinstance(s, str) else getattr(s, "__name__", type(s).__name__)
            for s in listed
        )
        pairs = list(zip(names, listed, strict=True))
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError('give one or more distinct samplers, or name them: {"name": sampler}')
    return {name: None if is_importance(each) else as_sampler(each) for name, each in pairs}


def _rate(samples: np.ndarray, errors: np.ndarray) -> float:
    if np.sum(errors > 0) < 2:
        return np.nan
    return float(-np.polyfit(np.log(samples[errors > 0]), np.log(errors[errors > 0]), 1)[0])
