"""Anchors at several load levels, for studies in which all loads swing together.

The chord method converges the faster the nearer a sample is to the anchor. Independent loads
average out, and one anchor serves them all. A common factor does not, so samples are grouped by the
mean voltage drop that their inputs add, and a group that is seen often gets an anchor of its own.
"""

import threading
from collections import Counter
from dataclasses import replace

import numpy as np

from appf_uq.engine.circuit.anchor import Anchor, linearise, matrix_slopes
from appf_uq.engine.solvers.newton import Iterate
from appf_uq.engine.solvers.problem import Problem
from appf_uq.jit.lanes import Array

_LEVEL_PU = 0.015
_HIGHEST_LEVEL = 20
_SAMPLES_THAT_PAY_FOR_AN_ANCHOR = 400


class Levels:
    def __init__(self, problem: Problem) -> None:
        self._problem, anchor, drive = problem, problem.anchor, problem.drive
        self._anchors: dict[int, Anchor] = {0: anchor}
        self._regulated: dict[int, Anchor] = {0: anchor}
        self._lock = threading.RLock()

        # By reciprocity, the drop that all ports cause at one is the mean drop that it causes.
        u = problem.network.port_voltages(anchor.voltage)
        along = np.exp(1j * np.angle(u))
        shares = anchor.port_sizes / max(anchor.port_sizes.sum(), 1e-30)
        drops = [
            -(problem.network.port_voltages(anchor.response(shares * unit * along)) / along).real
            for unit in (1, -1j)
        ]
        per_port = np.nan_to_num(np.column_stack(drops)) * drive.port_power
        weights = np.bincount(drive.port_rows.ravel(), per_port.ravel(), drive.row_count)
        table = drive.responders.table
        np.add.at(weights, table["available_row"], weights[table["output_row"]])
        weights[drive.one_row :] = 0.0
        self._weights = weights / _LEVEL_PU
        self._at_anchor = self._weights @ anchor.case.drive
        direction = np.sign(weights) * np.abs(anchor.case.drive)
        reach = self._weights @ direction
        # Inputs that cannot raise the drop by a level when doubled never leave the first anchor.
        self._direction = direction / reach if reach > 1 else None

    def heights(self, inputs: Array, derived: Array) -> Array:
        """Each sample's level before rounding."""
        split, end = inputs.shape[1], inputs.shape[1] + derived.shape[1]
        with np.errstate(all="ignore"):
            heights = np.einsum("ij,j->i", inputs, self._weights[:split]) - self._at_anchor
            heights += np.einsum("ij,j->i", derived, self._weights[split:end])
        return np.clip(np.nan_to_num(heights), -_HIGHEST_LEVEL, _HIGHEST_LEVEL)

    def group(
        self, inputs: Array, derived: Array, grain: int, seen: Counter[int] | None
    ) -> list[tuple[int, Array]]:
        """The samples of each level, sorted so that the lanes of a tile have like work.

        A ``grain`` of samples stays together. Given the counts of those ``seen`` at each level,
        they get only an anchor that has paid.
        """
        if self._direction is None or not len(inputs):
            return [(0, np.arange(len(inputs)))]
        heights = self.heights(inputs, derived)
        order = np.argsort(heights)
        firsts = np.arange(0, len(order), grain)
        middles = (firsts + np.append(firsts[1:], len(order))) // 2
        levels, pieces = np.unique(np.rint(heights[order[middles]]).astype(int), return_index=True)
        by_level = np.split(order, firsts[pieces[1:]])
        groups: dict[int, list[Array]] = {}
        with self._lock:
            for level, rows in zip(levels.tolist(), by_level, strict=True):
                if seen is not None:
                    seen[level] += len(rows)
                    while level and seen[level] < _SAMPLES_THAT_PAY_FOR_AN_ANCHOR:
                        level -= 1 if level > 0 else -1
                groups.setdefault(level, []).append(rows)
        return [(level, np.concatenate(parts)) for level, parts in groups.items()]

    def anchor(self, level: int) -> Anchor:
        """From the first level that has no solution on, all share the anchor before it."""
        with self._lock:
            if level not in self._anchors:
                side = 1 if level > 0 else -1
                before = self.anchor(level - side)
                is_past = abs(level) > 1 and before is self.anchor(level - 2 * side)
                self._anchors[level] = before if is_past else self._continued(before, level)
            return self._anchors[level]

    def regulated(self, level: int) -> Anchor:
        """The level's anchor with the loads' slopes where its controls settle.

        Most sweeps are made near there, and taps can take many loads across a kink of their laws.
        """
        with self._lock:
            if level not in self._regulated:
                anchor, problem = self.anchor(level), self._problem
                start = Iterate(anchor.voltage - problem.network.reference, anchor.case, 0, True)
                found = problem.newton(baseline=False).rough().settled(start)
                voltage = problem.network.reference + found.deviation
                equations, point = problem.equations, (voltage, found.case)
                currents = equations.port_currents(*point)
                a, b = matrix_slopes(equations, *point, currents, whole_jacobian=True)
                factors = equations.pattern.factorise(
                    *equations.entries(a, b, anchor.case.positions)
                )
                self._regulated[level] = replace(anchor, a=a, b=b, factors=factors)
            return self._regulated[level]

    def _continued(self, before: Anchor, level: int) -> Anchor:
        problem, network = self._problem, self._problem.network
        assert self._direction is not None
        case = replace(before.case, drive=problem.anchor.case.drive + level * self._direction)
        start = Iterate(before.voltage - network.reference, case, 0, True)
        with np.errstate(all="ignore"):
            found = problem.newton(baseline=False).rough().converge(start)
        if not found.solved:
            return before
        voltage = network.reference + found.deviation
        case = replace(found.case, held=network.port_ranges(voltage))
        return linearise(problem.equations, voltage, case, whole_jacobian=True)
