"""A study with its controls held at given positions, and the positions that are worth a sample."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import scipy

from appf_uq.engine.solution import Solution
from appf_uq.grid import control_steps as controls
from appf_uq.grid.targets import SET_BY_VALUE
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import Reading
from appf_uq.samplers import Inputs
from appf_uq.samplers.laws.marginals import Atoms
from appf_uq.surrogates.builders.linear_part import LinearPart
from appf_uq.surrogates.builders.training_data import Samples
from appf_uq.surrogates.indices.groups import copulas
from appf_uq.surrogates.model_runs import report_failures
from appf_uq.surrogates.training import Training

PILOT_SAMPLES = 512
_SCALE_SAMPLES = 128
_FEW_MOVES = 8
_SENSING_PU = 1e-5
_STRAY_TAP, _STRAY_CAPACITOR = 0.25, 0.04
_PAST_THE_END = 1.2  # favours the last positions, on which the outputs rest


class Drawn(NamedTuple):
    x: np.ndarray
    few: np.ndarray
    """What the smooth model takes in place of ``x``."""
    linear: Any
    """What it need not fit."""
    positions: np.ndarray
    weights: np.ndarray


class HeldControls:
    """The smooth model: outputs, then the controls' readings, at given inputs and positions."""

    def __init__(
        self, model: Reading, training: Training, rng: np.random.Generator, *, condense: bool
    ) -> None:
        self.model, self.training, self._rng = model, training, rng
        self._sensing = model.with_options(
            watch=model.study.nodes[:1],
            outputs=["sensors"],
            tol_pu=max(model.flow.tol_pu, min(_SENSING_PU, model.study.flow.tol_pu)),
        )
        self.needs = training.tailed(long=True) * 1.0
        x, weights = training.draw(PILOT_SAMPLES, rng, self.needs)
        self._follow(x, weights)
        if np.sum(self._lengths > 1) < _FEW_MOVES:  # the positions then matter in the tails
            self.needs = np.maximum(self.needs, input_shares(model.study))
            x, weights = training.draw(PILOT_SAMPLES, rng, self.needs)
            self._follow(x, weights)
        self.linear = self._linear_part() if condense else None
        # Samples that are alike in the trend of their last positions go much the same way.
        few = self._reduced(x, self.outputs)[0]
        ends = self._ways[self._first + self._lengths - 1]
        spread = np.where(few.std(axis=0) > 0, few.std(axis=0), np.inf)
        trend = np.linalg.lstsq((few - few.mean(axis=0)) / spread, ends, rcond=1e-6)[0]
        self._trend = trend / spread[:, None]
        self._neighbours = scipy.spatial.KDTree(few @ self._trend)
        self.inputs = self._inputs()

    def _follow(self, x: np.ndarray, weights: np.ndarray) -> None:
        """Note every position that the controls pass, and how much outputs and readings vary."""
        model, start = self.model, self.model.flow.start
        rounds: list[tuple[np.ndarray, np.ndarray]] = []
        at_start = model.solve(x[:_SCALE_SAMPLES], np.tile(start, (_SCALE_SAMPLES, 1)))
        last = np.zeros(len(x))

        def read(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
            rounds.append((samples, positions))
            solution = self._sensing.solve(x[samples], positions)
            last[samples] = solution.magnitude_pu[:, 0]
            return solution.sensors

        self.hunts = model.flow.control_rule.settle(read, np.tile(start, (len(x), 1)))[1].any()
        samples, positions = map(np.concatenate, zip(*rounds, strict=True))
        self._ways = positions[np.argsort(samples, kind="stable")]
        self._lengths = np.bincount(samples)
        self._first = np.cumsum(self._lengths) - self._lengths
        if not at_start.converged.any():
            report_failures(_SCALE_SAMPLES, _SCALE_SAMPLES, "")
        y, readings = (v[at_start.converged] for v in (model.read(at_start), at_start.sensors))
        self.outputs = y.shape[1]
        self.training.admit(
            x, np.broadcast_to(last[:, None], (len(x), self.outputs)), weights, fitted=False
        )
        # Each reading then counts in the choice of terms like the output that varies most.
        least = 1e-4 * np.abs(readings).max(axis=0) + 1e-9
        self.sensor_scale = np.maximum(readings.std(axis=0), least) / (y.std(axis=0).max() or 1.0)

    def ends(self, x: np.ndarray) -> np.ndarray:
        """Where acting controls come to rest."""
        return self._sensing.solve(x).positions

    def _linear_part(self) -> LinearPart:
        start = self.model.flow.start

        def at_start(x: np.ndarray) -> np.ndarray:
            return self._solve(x, np.tile(start, (len(x), 1)))

        factors = _shared_factors(self.model.study)
        return LinearPart.of(at_start, self.training, self.outputs, factors, self._rng)

    def _inputs(self) -> Inputs:
        own, linear = self.training.inputs, self.linear
        laws = linear.laws(own) if linear else dict(zip(own.names, own.marginals, strict=True))
        visited = self._near(np.arange(4 * PILOT_SAMPLES) // 4, at_end=False)
        for name, positions in zip(self.model.flow.control_names, visited.T, strict=True):
            values, counts = np.unique(positions, return_counts=True)
            laws[f"position[{name}]"] = Atoms(values * 1.0, np.cumsum(counts) / len(positions))
        return Inputs(laws, copula=None if linear else copulas(own))

    def _near(self, pilots: np.ndarray, *, at_end: bool) -> np.ndarray:
        """Positions on and beside the ways of these pilot samples."""
        rng, table, lengths = self._rng, self.model.flow.control_rule.table, self._lengths[pilots]
        progress = 1.0 if at_end else rng.uniform(0, _PAST_THE_END, len(pilots))
        rounds = np.minimum((progress * lengths).astype(int), lengths - 1)
        positions = self._ways[self._first[pilots] + rounds]
        chance = np.where(table["kind"] == controls.REGULATOR, _STRAY_TAP, _STRAY_CAPACITOR)
        positions += (rng.random(positions.shape) < chance) * rng.choice([-1, 1], positions.shape)
        return np.clip(positions, table["min_position"], table["max_position"])

    def _reduced(self, x: np.ndarray, first: int) -> tuple[np.ndarray, Any]:
        return (x, 0.0) if self.linear is None else self.linear(x, first)

    def draw(self, samples: int, *, at_end: bool = False, first: int = 0) -> Drawn:
        x, weights = self.training.draw(samples, self._rng, self.needs)
        few, linear = self._reduced(x, first)
        pilots = np.asarray(self._neighbours.query(few @ self._trend)[1])
        return Drawn(x, few, linear, self._near(pilots, at_end=at_end), weights)

    def runs(self, samples: int, *, at_end: bool = False) -> Samples:
        """What the smooth model takes, what it must give, and the weights."""
        x, few, linear, positions, weights = self.draw(samples, at_end=at_end)
        y = self(np.hstack([x, positions]))
        y -= linear
        return Samples(np.hstack([few, positions]), y, weights)

    def readings(self, samples: int) -> Samples:
        """The same without the outputs, which takes less time."""
        x, few, linear, positions, weights = self.draw(samples, first=self.outputs)
        y = self._scaled(self._sensing.solve(x, positions)) - linear
        return Samples(np.hstack([few, positions]), y, weights)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, positions = np.hsplit(points, [len(self.training.inputs)])
        y = self._solve(x, np.rint(positions))
        # These widen the training range, but say nothing on how often acting controls fail.
        self.training.admit(x, y[:, : self.outputs], np.zeros(len(x)), fitted=False)
        return y

    def _solve(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        solution = self.model.solve(x, positions=positions)
        return np.hstack([self.model.read(solution), self._scaled(solution)])

    def _scaled(self, solution: Solution) -> np.ndarray:
        return np.ascontiguousarray(solution.sensors / self.sensor_scale, dtype=complex).view(float)


def input_shares(study: FeederModel) -> np.ndarray:
    """How many elements each input drives, over the most that any does."""
    driven = np.bincount(study.target_input, minlength=len(study.inputs))
    return driven / driven.max()


def _shared_factors(study: FeederModel) -> dict[int, list[int]]:
    """For each input that scales many elements, the inputs of single elements among them."""
    by_element, counts = defaultdict(list), np.bincount(study.target_input)
    for target, column in zip(study.targets, study.target_input.tolist(), strict=True):
        by_element[target.element].append((column, target))
    found = defaultdict[int, list[int]](list)
    for pairs in by_element.values():
        for shared, target in pairs:
            if counts[shared] > 1 and target.quantity not in SET_BY_VALUE and target.leg is None:
                found[shared] += [
                    column
                    for column, own in pairs
                    if counts[column] == 1 and target.quantity in ("", "size", own.quantity)
                ]
    return found
