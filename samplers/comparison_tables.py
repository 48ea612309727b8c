"""A comparison's figures with their intervals, as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from appf_uq.base.deferred import pd

STATISTICS = ("mean", "std", "quantile", "probability")
WITH_ENDS = [f"{key}{end}" for end in ("", "_low", "_high") for key in STATISTICS]
RESOLVED = 3
"""An error is resolved from this many times the reference's own."""

_ESCAPES = {letter: rf"\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # These would be read as options of the line break before them.
    "[": "{[}",
    "*": "{*}",
}


def escaped(text: object) -> str:
    return "".join(_ESCAPES.get(each, each) if each.isprintable() else " " for each in str(text))


def error_cells(table: pd.DataFrame, doubt: Mapping[str, float]) -> pd.DataFrame:
    """Such as "2.1 (1.6, 3.0)e-04", with a star where the reference's error matters."""

    def cell(least: float, value: float, low: float, high: float) -> str:
        if not np.isfinite(value):
            return "-"
        power = int(f"{value:.1e}".partition("e")[2])
        text = "{:.1f} ({:.1f}, {:.1f})".format(*np.array([value, low, high]) / 10.0**power)
        return f"{text}e{power:+03d}" + "*" * (value < RESOLVED * least)

    cells = {"runs": table["runs"].map("{:.0f}".format)}
    cells["seconds"] = table["seconds"].map("{:.2g}".format)
    for key in STATISTICS:
        cells[key] = [cell(doubt[key], *row) for row in _ends(table, key)]
    return pd.DataFrame(cells, table.index)


def rate_cells(rates: pd.DataFrame) -> pd.DataFrame:
    form = "{:.2f} ({:.2f}, {:.2f})".format
    cells = {k: ["-" if np.isnan(r[0]) else form(*r) for r in _ends(rates, k)] for k in STATISTICS}
    return pd.DataFrame(cells, rates.index)


def _ends(table: pd.DataFrame, key: str) -> list[list[float]]:
    return table[[key, f"{key}_low", f"{key}_high"]].to_numpy().tolist()


def latex_table(cells: pd.DataFrame, labels: Mapping[str, str], caption: str) -> str:
    """A float that needs the booktabs package."""
    keys = list(cells.columns)
    cells = cells.replace(
        {r"e\+?(-?)0?(\d+)": r"$\\times10^{\1\2}$", r"^-$": "--", r"-(?=\d\.)": "$-$"}, regex=True
    )
    names = ["Method", "Budget"][: cells.index.nlevels]
    header = [*names, *(labels.get(key, key).capitalize() for key in keys)]
    rows = [[escaped(name), *map(str, rest)] for name, *rest in cells.reset_index().to_numpy()]
    head, *body = (" & ".join(row) + r" \\" for row in [list(map(escaped, header)), *rows])
    return "\n".join(
        [
            r"\begin{table*}",
            r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{escaped(caption)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table*}",
        ]
    )
