"""Everything that a run keeps of its samples. Its size does not grow with their number."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.study.checks import SIGNS
from appf_uq.study.histograms import Histograms

WORST_KEPT = 10
_FAILED_VALUES_KEPT = 2**21

Arrays = dict[str, NDArray[Any]]


def failed_kept(inputs: int) -> int:
    """How many failed samples are listed with their inputs. All are counted."""
    return max(_FAILED_VALUES_KEPT // (inputs + 16), 100)


@dataclass(eq=False)
class Summary:
    """Sums by name and replicate, histograms, and a few whole samples."""

    samples: int = 0
    sums: dict[str, dict[int, NDArray[np.float64]]] = field(default_factory=dict)
    histograms: dict[str, Histograms] = field(default_factory=dict)
    statuses: Counter[str] = field(default_factory=Counter)
    worst: Arrays = field(default_factory=dict)
    """Columns sample, limit, value, place and inputs, worst first within each limit."""
    failed: Arrays = field(default_factory=dict)
    """Columns sample, status and inputs."""

    def sum(self, name: str, replicate: int, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """The array to add to, which starts at zero."""
        by_replicate = self.sums.setdefault(name, {})
        if replicate not in by_replicate:
            by_replicate[replicate] = np.zeros(shape)
        return by_replicate[replicate]

    def stacked(self, name: str) -> NDArray[np.float64]:
        """A sum with the replicate as its first axis."""
        return np.stack([sums for _, sums in sorted(self.sums[name].items())])

    def keep_worst(self, rows: Arrays) -> None:
        rows = _joined(self.worst, rows)
        limit = rows["limit"]
        order = np.lexsort((rows["sample"], -np.array(SIGNS)[limit] * rows["value"], limit))
        rank = np.arange(len(order)) - np.searchsorted(limit[order], limit[order])
        self.worst = {name: column[order[rank < WORST_KEPT]] for name, column in rows.items()}

    def keep_failed(self, rows: Arrays) -> None:
        """Keep the earliest samples, in whatever order they come."""
        most, known = failed_kept(rows["inputs"].shape[1]), self.failed.get("sample", np.empty(0))
        if len(known) < most or rows["sample"].min() < known[-1]:
            rows = _joined(self.failed, rows)
            earliest = np.argsort(rows["sample"])[:most]
            self.failed = {name: column[earliest] for name, column in rows.items()}

    def add(self, later: "Summary") -> None:
        """Merge the summary of the samples that follow these."""
        self.samples += later.samples
        self.statuses += later.statuses
        for name, by_replicate in later.sums.items():
            for replicate, sums in by_replicate.items():
                self.sum(name, replicate, sums.shape)[...] += sums
        for name, histograms in later.histograms.items():
            if name not in self.histograms:
                self.histograms[name] = Histograms.empty(len(histograms.mass))
            self.histograms[name].add(histograms)
        if later.worst:
            self.keep_worst(later.worst)
        if later.failed:
            self.keep_failed(later.failed)

    def to_arrays(self) -> Arrays:
        """Plain arrays of numbers or text, by names of the form ``part.item``."""
        arrays: Arrays = {
            "statuses.name": np.array(list(self.statuses), dtype=str),
            "statuses.count": np.array(list(self.statuses.values()), dtype=np.int64),
        }
        for name, by_replicate in self.sums.items():
            arrays[f"sums.{name}"] = self.stacked(name)
            arrays[f"replicates.{name}"] = np.array(sorted(by_replicate), dtype=np.int64)
        for name, histograms in self.histograms.items():
            arrays[f"extent.{name}"], arrays[f"mass.{name}"] = histograms.extent, histograms.mass
        arrays.update({f"worst.{name}": column for name, column in self.worst.items()})
        arrays.update({f"failed.{name}": column for name, column in self.failed.items()})
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Summary":
        statuses, replicates, mass = (part(arrays, p) for p in ("statuses", "replicates", "mass"))
        counts = dict(zip(statuses["name"].tolist(), statuses["count"].tolist(), strict=True))
        return cls(
            samples=sum(counts.values()),
            sums={
                name: dict(zip(replicates[name].tolist(), stacked, strict=True))
                for name, stacked in part(arrays, "sums").items()
            },
            histograms={
                name: Histograms(extent, mass[name])
                for name, extent in part(arrays, "extent").items()
            },
            statuses=Counter(counts),
            worst=part(arrays, "worst"),
            failed=part(arrays, "failed"),
        )


def part(arrays: Mapping[str, NDArray[Any]], prefix: str) -> Arrays:
    """The arrays named ``prefix.item``, by item."""
    return {
        name.removeprefix(f"{prefix}."): arrays[name]
        for name in arrays
        if name.startswith(f"{prefix}.")
    }


def _joined(first: Arrays, second: Arrays) -> Arrays:
    if not first:
        return second
    return {name: np.concatenate([first[name], second[name]]) for name in first}
