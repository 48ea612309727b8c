"""The tables of a case, with checks on what is read that name the table and the row."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from appf_uq.balanced.case import Array, Branches, rating_of_current
from appf_uq.base.words import listing
from appf_uq.opendss.errors import FeederError


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    """Such as ``net.line``."""
    index: Array
    columns: Mapping[str, Array]
    """With None or NaN for what is missing."""

    @classmethod
    def of(cls, name: str, index: Sequence[Any], columns: Sequence[Any], rows: Any) -> "Table":
        cells = np.empty((len(index), len(columns)), object)
        for own, row in zip(cells, rows, strict=True):
            own[:] = np.fromiter(row, object).reshape(own.shape)
        named = dict(zip(map(str, columns), cells.T, strict=True))
        return cls(name, np.fromiter(index, object, len(index)), named)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def rows(self, chosen: Array) -> "Table":
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return replace(self, index=self.index[chosen], columns=columns)

    def without(self, dropped: Container[str]) -> "Table":
        return replace(self, columns={k: v for k, v in self.columns.items() if k not in dropped})

    def in_service(self) -> "Table":
        return self.rows(self.flags("in_service", True))

    def names(self, prefix: str, suffix: str = "") -> list[str]:
        return [f"{prefix}{index}{suffix}" for index in self.index]

    def place(self, chosen: Array) -> str:
        """Such as ``net.line, row 3``."""
        rows = [str(index) for index in self.index[chosen]]
        return f"{self.name}, row{'s' * (len(rows) > 1)} {listing(rows)}"

    def refuse(self, wrong: Array, problem: str) -> None:
        if wrong.any():
            raise FeederError(f"{self.place(wrong)}: {problem}")

    def cells(self, column: str) -> Array:
        return self.columns[column] if column in self else np.full(len(self), None)

    def texts(self, column: str, default: str = "") -> Array:
        return np.array([v if isinstance(v, str) else default for v in self.cells(column)], str)

    def flags(self, column: str, default: bool = False) -> Array:
        return self.numbers(column, float(default)) != 0

    def numbers(self, column: str, default: Any = None) -> Array:
        """Without a default, each must be given and finite."""
        try:
            values = self.cells(column).astype(float)
        except (TypeError, ValueError):
            wrong = [not isinstance(v, int | float | None) for v in self.cells(column)]
            place = self.place(np.array(wrong))
            raise FeederError(f"{place}: {column} is not a number. Correct it.") from None
        if default is None:
            self.refuse(~np.isfinite(values), f"{column} is missing or not finite. Give a number.")
            return values
        return np.where(np.isnan(values), default, values)

    def positive(self, column: str, default: Any = None) -> Array:
        values = self.numbers(column, default)
        self.refuse(values <= 0, f"{column} must be above zero. Correct it.")
        return values

    def pair(self, real: str, imaginary: str, default: Any = None) -> Array:
        return self.numbers(real, default) + 1j * self.numbers(imaginary, default)

    def refuse_repeats(self, keys: Array, what: str) -> None:
        repeated = np.ones(len(self), bool)
        repeated[np.unique(keys.astype(str), return_index=True)[1]] = False
        self.refuse(repeated, f"an earlier row has the same {what}. Give each its own.")

    def rows_in(self, other: "Table", column: str, key: str = "") -> Array:
        """Where a column's values stand in the index of another table, or in its ``key``."""
        known = {index: k for k, index in enumerate(other.cells(key) if key else other.index)}
        found = np.array([known.get(index, -1) for index in self.numbers(column)], np.intp)
        self.refuse(found < 0, f"its {column} is not in {other.name}. Correct or drop the row.")
        return found


@dataclass(frozen=True, eq=False)
class Net:
    """A net's tables, and its other entries, such as ``f_hz``."""

    tables: Mapping[str, Table]
    entries: Mapping[str, Any]
    notes: list[str]

    def __getitem__(self, name: str) -> Table:
        return self.tables[name] if name in self.tables else Table.of(f"net.{name}", [], [], [])

    @property
    def options(self) -> Mapping[str, Any]:
        """What the user has set for every power flow of this net."""
        options = self.entries.get("user_pf_options")
        return options if isinstance(options, Mapping) else {}

    @property
    def base_kv(self) -> Array:
        return self["bus"].positive("vn_kv")

    @property
    def bus_is_on(self) -> Array:
        return self["bus"].flags("in_service", True)

    def buses(self, table: Table, *columns: str) -> Array:
        """(rows, columns), or (rows,) from the column ``bus``."""
        if not columns:
            return table.rows_in(self["bus"], "bus")
        return np.column_stack([table.rows_in(self["bus"], column) for column in columns])

    def connected(self, table: Table, *ends: str) -> tuple[Table, Array]:
        """The rows whose buses are all in service, and those buses."""
        buses = self.buses(table, *ends)
        is_on = np.all(self.bus_is_on[buses], axis=1)
        return table.rows(is_on), buses[is_on]

    def _open_ends(self, table: Table, buses: Array, kind: str) -> Array:
        """Which terminals of these branches have an open switch of this ``et``."""
        _, rows, at_end = self._switches(table, buses, kind, ~self["switch"].flags("closed", True))
        is_open = np.zeros(buses.shape, bool)
        np.logical_or.at(is_open, rows, at_end)
        return is_open

    def neglected(self, table: Table, buses: Array, kind: str) -> Array:
        """The open terminals, if the net's options take their branches or windings out whole."""
        neglects = bool(self.options.get("neglect_open_switch_branches"))
        return self._open_ends(table, buses, kind) & neglects

    def _switch_ratings_mva(self, table: Table, buses: Array, kind: str) -> Array:
        """The lowest rating among the closed switches at each terminal of these branches."""
        whole = self["switch"]
        rated = whole.flags("closed", True) & (whole.numbers("in_ka", np.nan) > 0)
        switch, rows, at_end = self._switches(table, buses, kind, rated)
        current_ka = np.full(buses.shape, np.inf)
        np.minimum.at(
            current_ka, rows, np.where(at_end, switch.numbers("in_ka", 0)[:, None], np.inf)
        )
        return rating_of_current(current_ka, self.base_kv[buses])

    def _switches(
        self, table: Table, buses: Array, kind: str, chosen: Array
    ) -> tuple[Table, Array, Array]:
        """The chosen switches of these branches, each one's branch, and at which end it is."""
        switch = self["switch"].rows((self["switch"].texts("et") == kind) & chosen)
        switch.rows_in(self[table.name.removeprefix("net.")], "element")
        switch = switch.rows(np.isin(switch.numbers("element"), table.index.astype(float)))
        rows = switch.rows_in(table, "element")
        at_end = buses[rows] == self.buses(switch)[:, None]
        switch.refuse(~at_end.any(axis=1), "its bus is no end of its element. Correct it.")
        return switch, rows, at_end

    def switched(self, branches: Branches, table: Table, kind: str, dead: Any = False) -> Branches:
        """Cut where a switch is open or a terminal is ``dead``, and limited by closed switches."""
        limit_mva = self._switch_ratings_mva(table, branches.buses, kind)
        if kind == "l":  # pandapower holds the larger current of a line's two ends against each.
            limit_mva = limit_mva.min(axis=1, keepdims=True)
        self.note(
            table,
            np.asarray((limit_mva < branches.rating_mva).any(axis=1)),
            "a switch's in_ka is below the branch's own rating, so its loading is the switch's.",
        )
        branches = replace(branches, rating_mva=np.minimum(branches.rating_mva, limit_mva))
        if kind != "t3":
            dead = dead | self.neglected(table, branches.buses, kind).any(axis=1, keepdims=True)
        return branches.opened(self._open_ends(table, branches.buses, kind) | dead)

    def note(self, table: Table, chosen: Array, text: str) -> None:
        if chosen.any():
            self.notes.append(f"{table.place(chosen)}: {text}")
