"""The numbers of a long table at the speed of pandas' parser, which knows only their plain form."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from appf_uq.base.deferred import pd

from .csv_cells import GAPS

CELL_END, ROW_END = "\x1f", "\x1e"
_GAPS = {form(gap) for gap in GAPS for form in (str.lower, str.upper, str.title)} | {"NaN"}
_CELLS_AT_ONCE = 3_000_000


def plain_numbers(
    rows: Sequence[str], width: int, mark: str
) -> tuple[np.ndarray, dict[tuple[int, int], str]]:
    """Values (width, rows) of rows whose cells are joined by ``CELL_END``, and the other cells.

    Without a decimal ``mark``, only whole numbers are plain.
    """
    values = np.empty((width, len(rows)))
    others: dict[tuple[int, int], str] = {}
    step = _CELLS_AT_ONCE // width + 1
    for start in range(0, len(rows), step):
        text = ROW_END.join([*rows[start : start + step], ""]).replace("%", "e-2")
        if mark != ".":
            text = text.replace(".", "!").replace(",", "." if mark else "!")
        block = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=CELL_END,
            lineterminator=ROW_END,
            names=range(width),
            quoting=csv.QUOTE_NONE,
            na_values=_GAPS,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
        )
        given = block.notna().to_numpy()
        for k, kind in enumerate(block.dtypes):
            if kind.kind not in "fiu":
                block[k] = pd.to_numeric(block[k].astype(str), errors="coerce")
        numbers = block.to_numpy(dtype=float)
        odd = given & ~np.isfinite(numbers)
        values[:, start : start + step] = np.where(odd, np.nan, numbers).T
        for row in np.flatnonzero(odd.any(axis=1)).tolist():
            cells = rows[start + row].split(CELL_END)
            others |= {(k, start + row): cells[k].strip() for k in odd[row].nonzero()[0].tolist()}
    return values, others
