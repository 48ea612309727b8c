"""A comparison's figures with their intervals, as text and as LaTeX."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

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
    "`": r"\textasciigrave{}",
    # These would be read as options of the line break before them.
    "[": "{[}",
    "*": "{*}",
}
_NAMES = "alpha beta gamma delta eta theta lambda mu pi rho sigma tau phi omega Delta Omega leq geq"
_SYMBOLS = dict(zip("αβγδηθλμπρστφωΔΩ≤≥", _NAMES.split(), strict=True))
_NEEDS = r"""% Needs \usepackage{booktabs,graphicx}.
% With pdfLaTeX, accented names may also need \usepackage[T1]{fontenc}."""
_ROWS_PER_PAGE = 42
# Without graphicx the table still compiles, at its natural width.
_SHRUNK_TO_FIT = (
    r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
    r"\usebox0"
)


def escaped(text: object) -> str:
    letters = unicodedata.normalize("NFC", str(text))
    safe = "".join(_ESCAPES.get(each, each) if each.isprintable() else " " for each in letters)
    return safe.replace("--", "-{}-")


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


def latex_file(tables: Iterable[str]) -> str:
    """The floats, after what they need: packages, and stand-ins for letters that pdfLaTeX lacks."""
    text, lines = "\n\n".join(tables), [_NEEDS]
    for letter in sorted(each for each in set(text) if not each.isascii()):
        # Under this name LaTeX looks a letter up, so the document's own definition prevails.
        name = rf"u8:\detokenize{{{letter}}}\endcsname"
        shown = f"$\\{_SYMBOLS[letter]}$" if letter in _SYMBOLS else f"{{[U+{ord(letter):04X}]}}"
        lines += [rf"\ifcsname {name}\else\expandafter\def\csname {name}{{{shown}}}\fi"]
    return "\n".join([*lines, "", text, ""])


def latex_tables(
    cells: pd.DataFrame, labels: Mapping[str, str], output: str, title: str, notes: str
) -> Iterator[str]:
    """Floats that each fit on a page."""
    keys = list(cells.columns)
    cells = cells.replace(
        {r"e\+?(-?)0?(\d+)": r"$\\times10^{\1\2}$", r"^-$": "--", r"-(?=\d\.)": "$-$"}, regex=True
    )
    names = ["Method", "Budget"][: cells.index.nlevels]
    header = [*names, *(labels.get(key, key).capitalize() for key in keys)]
    rows = [[escaped(name), *map(str, rest)] for name, *rest in cells.reset_index().to_numpy()]
    head, *body = (" & ".join(row) + r" \\" for row in [list(map(escaped, header)), *rows])
    for first in range(0, len(body), _ROWS_PER_PAGE):
        caption = f"{output}. {title}.{' Continued.' if first else notes}"
        yield "\n".join(
            [
                r"\begin{table*}",
                r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
                # A list of tables may come before the stand-ins, so it gets no text of the user's.
                rf"\caption[{escaped(title)}]{{{escaped(caption)}}}\smallskip",
                rf"\sbox0{{\begin{{tabular}}{{@{{}}l{'r' * (len(header) - 1)}@{{}}}}",
                *(r"\toprule", head, r"\midrule", *body[first : first + _ROWS_PER_PAGE]),
                r"\bottomrule",
                r"\end{tabular}}",
                _SHRUNK_TO_FIT,
                r"\end{table*}",
            ]
        )
