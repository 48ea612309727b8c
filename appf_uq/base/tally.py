"""All that any job keeps of its samples. Tallies of consecutive tasks merge, and can be stored."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from appf_uq.base.storage import Arrays, part, prefixed


@dataclass(eq=False)
class Tally:
    """Stored as these arrays, where NAME is the job's own:

    statuses.name, statuses.count   how many samples ended in each way
    sums.NAME, replicates.NAME      a sum by replicate, and the numbers of those replicates
    NAME.COLUMN                     a table of kept rows
    """

    statuses: Counter[str] = field(default_factory=Counter)
    sums: dict[str, dict[int, NDArray[np.float64]]] = field(default_factory=dict)
    kept: dict[str, list[Arrays]] = field(default_factory=dict)
    """Tables by name, in pieces until they are read."""

    @property
    def samples(self) -> int:
        return self.statuses.total()

    def sum(self, name: str, replicate: int, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """The array to add to, which starts at zero."""
        by_replicate = self.sums.setdefault(name, {})
        if replicate not in by_replicate:
            by_replicate[replicate] = np.zeros(shape)
        return by_replicate[replicate]

    def stacked(self, name: str) -> NDArray[np.float64]:
        """A sum with the replicate as its first axis."""
        return np.stack([sums for _, sums in sorted(self.sums[name].items())])

    def keep(self, table: str, rows: Arrays) -> None:
        """Append rows, given by column. A subclass may keep only the most telling ones."""
        self.kept.setdefault(table, []).append(rows)

    def rows(self, table: str) -> Arrays:
        """A table by column, which is empty if nothing was kept."""
        pieces = self.kept.get(table, [{}])
        if len(pieces) > 1:
            pieces[:] = [{name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]}]
        return pieces[0]

    def cut(self, table: str, rows: NDArray[np.intp]) -> None:
        self.kept[table] = [{name: column[rows] for name, column in self.rows(table).items()}]

    def add(self, later: Self) -> None:
        """Merge the tally of the samples that follow these."""
        self.statuses += later.statuses
        for name, by_replicate in later.sums.items():
            for replicate, sums in by_replicate.items():
                self.sum(name, replicate, sums.shape)[...] += sums
        for table in later.kept:
            self.keep(table, later.rows(table))

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {
            "statuses.name": np.array(list(self.statuses), dtype=str),
            "statuses.count": np.array(list(self.statuses.values()), dtype=np.int64),
        }
        for name, by_replicate in self.sums.items():
            arrays[f"sums.{name}"] = self.stacked(name)
            arrays[f"replicates.{name}"] = np.array(sorted(by_replicate), dtype=np.int64)
        for table in self.kept:
            arrays |= prefixed(table, self.rows(table))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        parts = {name: part(arrays, name) for name in {key.partition(".")[0] for key in arrays}}
        statuses, replicates = parts.pop("statuses"), parts.pop("replicates", {})
        counts = zip(statuses["name"].tolist(), statuses["count"].tolist(), strict=True)
        sums = {
            name: dict(zip(replicates[name].tolist(), map(np.asarray, stacked), strict=True))
            for name, stacked in parts.pop("sums", {}).items()
        }
        return cls(Counter(dict(counts)), sums, {name: [rows] for name, rows in parts.items()})
