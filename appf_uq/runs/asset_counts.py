"""How many assets of each class a sample violates, and the table that is made of those counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.tally import Tally
from appf_uq.compiler.kernel import kernel
from appf_uq.compiler.lanes import Array
from appf_uq.engine.solution import Solution
from appf_uq.grid.zones import ASSET_CLASSES, PRIMARY
from appf_uq.model.assets import Assets
from appf_uq.model.checks import Check
from appf_uq.samplers import Estimate, mean_interval, probability_interval
from appf_uq.samplers.weighted_sums import Replicate

COUNTED_KINDS = ("any", "new", "new_or_worsened")
_PREFIXES = ("", "new_", "new_or_worsened_")

ClassEstimates = tuple[Estimate, Estimate]
"""The risk and the mean number of violated assets, each by kind and class."""


@kernel
def _mark(
    values: Array, sign: float, columns: Array, bounds: Array, slots: Array, marks: Array
) -> None:
    """Set bit k of an asset's mark where one of its places is past ``bounds[k]``."""
    for row in range(len(values)):
        own, marked = values[row], marks[row]
        for j in range(len(columns)):
            value = sign * float(own[columns[j]])
            bits = int(value > bounds[j, 0]) + 2 * int(value > bounds[j, 1])
            bits += 4 * int(value > bounds[j, 2])
            marked[slots[j]] = marked[slots[j]] | bits


class AssetCounter:
    def __init__(self, checks: Sequence[Check], assets: Assets) -> None:
        self._checks, self._assets = checks, assets
        self._bounds = [
            check.sign * np.column_stack([check.thresholds(kind) for kind in COUNTED_KINDS])
            for check in checks
        ]

    def __call__(self, solution: Solution, crossed: Sequence[Array]) -> Array:
        """(kinds, classes, samples). Only the ``crossed`` places of each check are looked at."""
        assets = self._assets
        owners = [own[some] for own, some in zip(assets.of_checks, crossed, strict=True)]
        seen = np.unique(np.concatenate([np.zeros(0, np.intp), *owners]))
        marks = np.zeros((len(solution), len(seen)), np.uint8)
        for check, bounds, some, own in zip(
            self._checks, self._bounds, crossed, owners, strict=True
        ):
            if len(own):
                values = np.ascontiguousarray(solution.extreme(check.output, check.sign))
                places = check.columns[some], bounds[some], np.searchsorted(seen, own)
                _mark(values, check.sign, *places, marks)
        counts = np.zeros((len(COUNTED_KINDS), len(ASSET_CLASSES), len(solution)))
        for k in np.unique(assets.asset_class[seen]):
            marked = marks[:, assets.asset_class[seen] == k]
            for bit in range(len(COUNTED_KINDS)):
                counts[bit, k] = ((marked >> bit) & 1).sum(axis=1, dtype=np.int32)
        return counts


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
