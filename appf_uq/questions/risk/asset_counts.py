"""How many assets of each class a sample violates, and the table that is made of those counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.tally import Tally
from appf_uq.engine.solution import Solution
from appf_uq.grid.zones import ASSET_CLASSES, PRIMARY
from appf_uq.jit.kernel import kernel
from appf_uq.jit.lanes import (
    Array,
    any_lane,
    lane_count,
    load_span,
    splat,
    store_span,
    where,
    width,
)
from appf_uq.model.assets import Assets
from appf_uq.model.criteria import Criterion
from appf_uq.questions.risk.columns import rounded_up
from appf_uq.samplers import Estimate, mean_interval, probability_interval
from appf_uq.samplers.estimates.weighted_sums import Replicate

COUNTED_KINDS = ("any", "new", "new_or_worsened")
_PREFIXES = ("", "new_", "new_or_worsened_")
_SPAN = 16
_BITS_OF_BYTES = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(float)

ClassEstimates = tuple[Estimate, Estimate]
"""The risk and the mean number of violated assets, each by kind and class."""


@kernel
def _mark(
    values: Array, sign: float, bounds: Array, spans: Array, slots: Array, bits: Array, marks: Array
) -> None:
    """Eight rows share an asset's mark. Its byte k says which have a place past ``bounds[k]``.

    Only some ``spans`` of columns are read, each one vector wide.
    """
    lanes = width(values)
    for first in range(0, len(values), 8):
        marked = marks[first // 8]
        for number in spans:
            left = min(number * lanes, len(slots) - lanes)
            past = load_span(bounds[0], left, values)
            new, worse = load_span(bounds[1], left, values), load_span(bounds[2], left, values)
            found, bit = splat(past, 0.0), splat(past, 1.0)  # 24 bits are exact in a float
            for row in range(first, min(first + 8, len(values))):
                span = sign * load_span(values[row], left, values)
                found += where(span > past, bit, 0.0) + where(span > new, 256.0 * bit, 0.0)
                found += where(span > worse, 65536.0 * bit, 0.0)
                bit = 2.0 * bit
            if any_lane(found > 0.0):
                store_span(bits, 0, found)
                for j in range(lanes):
                    marked[slots[left + j]] = marked[slots[left + j]] | int(bits[j])


@kernel
def _count_bytes(marks: Array, classes: Array, counts: Array) -> None:
    for group in range(len(marks)):
        marked, own = marks[group], counts[group]
        for asset in range(len(classes)):
            mark = int(marked[asset])
            if mark > 0:
                own[0, classes[asset], mark % 256] += 1
                own[1, classes[asset], mark // 256 % 256] += 1
                own[2, classes[asset], mark // 65536] += 1


class AssetCounter:
    def __init__(self, criteria: Sequence[Criterion], assets: Assets) -> None:
        self._criteria, self._assets = criteria, assets
        self._columns: dict[tuple[int, Any], tuple[Array, Array]] = {}

    def __call__(self, solution: Solution, extremes: Sequence[Array] = ()) -> Array:
        """(kinds, classes, samples). The criteria's ``extremes`` by place spare most work."""
        tables = [solution.extreme(each.output, each.sign) for each in self._criteria]
        return self.of_tables(tables, len(solution), extremes)

    def of_tables(
        self, tables: Sequence[Array], samples: int, extremes: Sequence[Array] = ()
    ) -> Array:
        """From the values that each criterion judges. NaN breaks no limit."""
        classes, groups = self._assets.asset_class, -(-samples // 8)
        marks = np.zeros((groups, len(classes)), np.int32)
        for k, criterion in enumerate(self._criteria):
            values = np.ascontiguousarray(tables[k])
            if (lacking := _SPAN - values.shape[1]) > 0:
                values = np.pad(values, ((0, 0), (0, lacking)))
            bounds, slots = self._by_column(k, values)
            columns, sign = criterion.columns, criterion.sign
            if extremes:
                columns = columns[sign * extremes[k] > sign * criterion.threshold]
            spans = np.flatnonzero(np.bincount(columns // lane_count(values.dtype)))
            _mark(values, sign, bounds, spans, slots, np.empty(_SPAN, values.dtype), marks)
        by_byte = np.zeros((groups, len(COUNTED_KINDS), len(ASSET_CLASSES), 256))
        _count_bytes(marks, classes, by_byte)
        by_row = (by_byte @ _BITS_OF_BYTES).transpose(1, 2, 0, 3)
        return by_row.reshape(*by_row.shape[:2], 8 * groups)[:, :, :samples]

    def _by_column(self, k: int, values: Array) -> tuple[Array, Array]:
        """A criterion's signed bounds in the precision of the ``values``, and the assets."""
        if (key := (k, values.dtype)) not in self._columns:
            criterion, count = self._criteria[k], values.shape[1]
            bounds = criterion.sign * np.array(
                [criterion.by_column(count, each) for each in COUNTED_KINDS]
            )
            slots = np.zeros(count, np.intp)
            slots[criterion.columns] = self._assets.of_criteria[k]
            self._columns[key] = -rounded_up(-bounds, values.dtype), slots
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
