"""How many assets of each class a sample violates, and the table that is made of those counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.tally import Tally
from appf_uq.compiler.kernel import kernel
from appf_uq.compiler.lanes import Array, any_lane, load_span
from appf_uq.engine.solution import Solution
from appf_uq.grid.zones import ASSET_CLASSES, PRIMARY
from appf_uq.model.assets import Assets
from appf_uq.model.checks import Check
from appf_uq.samplers import Estimate, mean_interval, probability_interval
from appf_uq.samplers.weighted_sums import Replicate

COUNTED_KINDS = ("any", "new", "new_or_worsened")
_PREFIXES = ("", "new_", "new_or_worsened_")
_SPAN = 16
"""So many columns are passed over at once if none is past its limit."""

ClassEstimates = tuple[Estimate, Estimate]
"""The risk and the mean number of violated assets, each by kind and class."""


@kernel
def _mark(values: Array, sign: float, bounds: Array, slots: Array, marks: Array) -> None:
    """Set bit k of an asset's mark where one of its places is past ``bounds[k]``."""
    past, new, worse = bounds[0], bounds[1], bounds[2]
    for row in range(len(values)):
        own, marked = values[row], marks[row]
        for left in range(0, len(own), _SPAN):
            right = min(left + _SPAN, len(own))
            if right - left == _SPAN:
                span = sign * load_span(own, left, _SPAN)
                if not any_lane(span > load_span(past, left, _SPAN)):
                    continue
            for j in range(left, right):
                value = sign * float(own[j])
                bits = int(value > past[j]) + 2 * int(value > new[j]) + 4 * int(value > worse[j])
                marked[slots[j]] = marked[slots[j]] | bits


class AssetCounter:
    """Marks are bytes. Each class has whole words of them, so that they are counted by the word."""

    def __init__(self, checks: Sequence[Check], assets: Assets) -> None:
        self._checks, self._assets = checks, assets
        self._columns: dict[tuple[int, Any], tuple[Array, Array]] = {}
        members = [np.flatnonzero(assets.asset_class == k) for k in range(len(ASSET_CLASSES))]
        self._first_word = np.cumsum([0, *(len(own) // 8 + 1 for own in members)])
        self._slots = np.empty(len(assets.asset_class), np.intp)
        for own, first in zip(members, self._first_word, strict=False):
            self._slots[own] = 8 * first + np.arange(len(own))

    def __call__(self, solution: Solution) -> Array:
        """(kinds, classes, samples)."""
        words = np.zeros((len(solution), self._first_word[-1]), np.uint64)
        for k, check in enumerate(self._checks):
            values = np.ascontiguousarray(solution.extreme(check.output, check.sign))
            _mark(values, check.sign, *self._by_column(k, values), words.view(np.uint8))
        counts = []
        for bit in range(len(COUNTED_KINDS)):
            in_word = np.bitwise_count(words & np.uint64(0x0101010101010101 << bit))
            counts.append(np.add.reduceat(in_word, self._first_word[:-1], axis=1, dtype=np.int32).T)
        return np.array(counts, float)

    def _by_column(self, k: int, values: Array) -> tuple[Array, Array]:
        """A check's signed bounds in the precision of the ``values``, and each column's mark."""
        if (key := (k, values.dtype)) not in self._columns:
            check, width = self._checks[k], values.shape[1]
            bounds, slots = np.full((len(COUNTED_KINDS), width), np.inf), np.zeros(width, np.intp)
            bounds[:, check.columns] = [
                check.sign * check.thresholds(each) for each in COUNTED_KINDS
            ]
            slots[check.columns] = self._slots[self._assets.of_checks[k]]
            # Rounded down, a bound has the same values over it.
            rounded = bounds.astype(values.dtype)
            rounded[rounded > bounds] = np.nextafter(rounded, -np.inf)[rounded > bounds]
            self._columns[key] = rounded, slots
        return self._columns[key]


def violated_classes(counts: Array, collapses: Array) -> Array:
    """A collapse is a violation of the primary, though of no asset in particular."""
    violated = counts > 0
    violated[:, PRIMARY, collapses] = True
    return violated


def add_counts(replicate: Replicate, counts: Array, solved: Array) -> None:
    replicate.count("classes.risks", violated_classes(counts, ~solved), replicate.rows)
    replicate.count("classes.assets", counts, replicate.solved)
    replicate.count("classes.samples", np.array([np.ones_like(solved), solved]), replicate.rows)


def estimates_of_sums(tally: Tally, max_weight: float) -> ClassEstimates | None:
    """The sums have their own denominators, since stored results and checkpoints may lack them."""
    if "classes.risks" not in tally.sums:
        return None
    hits, counts, samples = (tally.stacked(f"classes.{n}") for n in ("risks", "assets", "samples"))
    power = int(weighted := hits.shape[1] > 1)
    weights: dict[str, Any] = (
        {"hit_squares": hits[:, 2], "max_weight": max_weight} if weighted else {}
    )
    risk = probability_interval(hits[:, power], samples[:, 0, 0], **weights)
    return risk, mean_interval(counts[:, power], samples[:, power, 1])


def class_table(
    estimates: ClassEstimates | None, assets: Assets, places: pd.DataFrame
) -> pd.DataFrame:
    """A row for each class that has judged assets. ``places`` has ``asset_class``, worst first."""
    names = ["probability", "ci_low", "ci_high"]
    names += ["expected_assets", "expected_assets_ci_low", "expected_assets_ci_high"]
    values = np.full((len(names), len(COUNTED_KINDS), len(ASSET_CLASSES)), np.nan)
    if estimates:
        values = np.maximum([end for e in estimates for end in (e.value, e.ci_low, e.ci_high)], 0.0)
    columns: dict[str, Any] = {"assets": assets.counts, "existing_assets": assets.existing}
    for k, prefix in enumerate(_PREFIXES):
        columns |= {prefix + name: own[k] for name, own in zip(names, values, strict=True)}
    table = pd.DataFrame(columns, pd.Index(ASSET_CLASSES, name="asset_class"))
    worst = places.drop_duplicates("asset_class").set_index("asset_class")
    table = table.join(worst.add_prefix("worst_"))
    table = table.fillna({f"worst_{name}": "" for name in ("place", "limit", "kind")})
    return table[(table["assets"] > 0) | (table["probability"] > 0)]
