"""What the answer to any question can do."""

import csv
import os
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from appf_uq.base.codec import Codec
from appf_uq.base.files import PathLike, atomically, refuse_existing
from appf_uq.base.page.frame import Section, write_page
from appf_uq.base.page.markup import Html, joined, tag
from appf_uq.base.storage import Arrays, Format

Tables = Mapping[str, Callable[[Any], pd.DataFrame | None]]
"""By name, what makes each table from a result. None stands for one that it does not have."""


class BaseResult:
    """A headline and named tables. A subclass lists those, and the fields that it stores."""

    TABLES: ClassVar[Tables] = {}
    FORMAT: ClassVar[Format]
    CODEC: ClassVar[Codec]

    @property
    def headline(self) -> str:
        """The answer in a line."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{self.headline}>"

    def to_tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by name."""
        tables = {name: make(self) for name, make in self.TABLES.items()}
        return {name: table for name, table in tables.items() if table is not None}

    def to_dict(self) -> dict[str, Any]:
        """The headline and the figures, as plain values."""
        tables = {name: records(table) for name, table in self.to_tables().items()}
        return {**self.FORMAT.header, "headline": self.headline, **tables}

    def to_csv(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write every table into ``folder``. Only ``overwrite`` replaces a file."""
        tables = {Path(folder, f"{name}.csv"): table for name, table in self.to_tables().items()}
        for path in tables:
            refuse_existing(path, overwrite)
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path, table in tables.items():
            write_csv(table, path)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page."""
        refuse_existing(path, overwrite)
        sections = [
            Section(name, name.replace("_", " ").capitalize(), tag("div.scroll", _cells(table)))
            for name, table in self._shown_tables().items()
        ]
        versions = {"appf-uq": version("appf-uq")}
        write_page(path, type(self).__name__, self.headline, (), sections, versions)

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return self.to_tables()

    def _repr_html_(self) -> str:
        return notebook_view(self.headline, self.to_tables())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one file that ``uq.load_result`` reopens whole. It holds no pickle."""
        refuse_existing(path := os.path.expanduser(path), overwrite)
        self.FORMAT.write_archive(path, *self._stored())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        header, arrays = cls.FORMAT.read_archive(path := os.path.expanduser(path))
        with cls.FORMAT.reading(path):
            return cls._restored(header, arrays)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return {"content": self.CODEC.encode(self)}, {}

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        return cls.CODEC.decode(header["content"])


def notebook_view(headline: str, tables: Mapping[str, pd.DataFrame], rows: int | None = 10) -> str:
    """The first table is open, and the others unfold."""
    folded = (
        tag("details", tag("summary", name), _cells(table, rows), **({} if k else {"open": ""}))
        for k, (name, table) in enumerate(tables.items())
    )
    return str(joined(tag("p", tag("b", headline)), folded))


def _cells(table: pd.DataFrame, rows: int | None = None) -> Html:
    with pd.option_context("display.max_colwidth", None):
        shown = {"max_rows": rows, "max_cols": rows and 2 * rows}
        return Html(table.to_html(**shown, border=0, float_format="{:.4g}".format))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table with its index. Text that a spreadsheet would run gets a leading quote."""
    table = table.reset_index()
    columns = [_cells_of(column) for _, column in table.items()]
    with atomically(path) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")  # pandas takes three times as long.
        writer.writerow(map(_as_text, table.columns))
        writer.writerows(zip(*columns, strict=True))


def _cells_of(column: pd.Series) -> list[Any]:
    if column.dtype.kind == "f":
        return ["" if x != x else f"{x:.9g}" for x in column.tolist()]
    cells = column.astype(str) if column.dtype.kind in "mM" else column.astype(object)
    return list(map(_as_text, cells.mask(column.isna(), "").tolist()))


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell
