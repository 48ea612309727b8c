"""Everything that a run keeps of its samples. Its size does not grow with their number."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from appf_uq.base.storage import Arrays
from appf_uq.base.tally import Tally
from appf_uq.model.criteria import SIGNS, Criterion
from appf_uq.questions.risk.histograms import Histograms

WORST_KEPT = 10
_FAILED_VALUES_KEPT = 2**21


def failed_kept(inputs: int) -> int:
    """How many failed samples are listed with their inputs. All are counted."""
    return max(_FAILED_VALUES_KEPT // (inputs + 16), 100)


def severity_of(worst: Arrays) -> np.ndarray:
    return worst.get("severity", np.array(SIGNS)[worst["limit"]] * worst["value"])


@dataclass(eq=False)
class Summary(Tally):
    """A tally with histograms, which are stored as ``extent.NAME`` and ``mass.NAME``.

    A QUANTITY is an attribute of Solution, ``totals`` or ``positions``. Limits come in the order
    undervoltage, overvoltage, thermal, unbalance. Kinds come in the order any, new, existing,
    worsened, new_or_worsened. Stored files rest on both orders, so they may only be extended.

    outcomes                  (powers, solved | failed | reverse flow)
    risks                     (powers, kinds, limits and then all)
    curves                    (powers, any | new, limits, gaps between ``CURVE_THRESHOLDS``)
    overall_curves            (powers, limits, gaps), where another limit's violation is the worst
    classes.risks             (powers, any | new | new_or_worsened, asset classes)
    classes.assets            likewise, the violated assets of solved samples
    classes.samples           (powers, all | solved) of the samples that those two count
    would_move                (powers, controls and then any)
    QUANTITY.moments          (first | second, places), around the base case
    QUANTITY.crossings        (powers, under | over, places)
    QUANTITY.worsened.LIMIT   (powers, places that break the limit in the base case)
    worst                     the columns sample, limit, value, place and inputs, worst first; of a
                              balanced case also severity, by which they are then ranked
    failed                    the columns sample, status and inputs, earliest first
    """

    histograms: dict[str, Histograms] = field(default_factory=dict)

    def keep(self, table: str, rows: Arrays) -> None:
        if table == "failed":
            most = failed_kept(rows["inputs"].shape[1])
            known = self.rows(table).get("sample", np.empty(0))
            if len(known) < most or rows["sample"].min() < known[-1]:
                super().keep(table, rows)
                self.cut(table, np.argsort(self.rows(table)["sample"])[:most])
            return
        super().keep(table, rows)
        rows = self.rows(table)
        limit = rows["limit"]
        order = np.lexsort((rows["sample"], -severity_of(rows), limit))
        rank = np.arange(len(order)) - np.searchsorted(limit[order], limit[order])
        self.cut(table, order[rank < WORST_KEPT])

    def extremes(self, criterion: Criterion) -> np.ndarray:
        """The worst value that each of its places has had."""
        histograms = self.histograms[criterion.output]
        return (histograms.highest if criterion.side else histograms.lowest)[criterion.columns]

    def add(self, later: Self) -> None:
        super().add(later)
        for name, histograms in later.histograms.items():
            if name not in self.histograms:
                self.histograms[name] = Histograms.empty(len(histograms.mass))
            self.histograms[name].add(histograms)

    def to_arrays(self) -> Arrays:
        arrays = super().to_arrays()
        for name, histograms in self.histograms.items():
            arrays[f"extent.{name}"], arrays[f"mass.{name}"] = histograms.extent, histograms.mass
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        summary = super().from_arrays(arrays)
        (extents,), (mass,) = summary.kept.pop("extent"), summary.kept.pop("mass")
        summary.histograms = {name: Histograms(extents[name], mass[name]) for name in extents}
        return summary
