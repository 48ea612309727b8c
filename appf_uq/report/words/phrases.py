"""Figures and names as every summary and page words them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.balanced.assembly import WITHOUT_VAR_LIMITS
from appf_uq.base.words import counted, folded, listing
from appf_uq.grid.feeder import Feeder
from appf_uq.model.unserved import unserved_note

FINDINGS_TITLE = "Check the model first"
PLACES, CAUSES, NOTE = "Worst places", "Main causes", "Note"
EXTREME_WORDS = {
    "undervoltage": "lowest voltage",
    "overvoltage": "highest voltage",
    "thermal": "highest loading",
    "unbalance": "largest unbalance",
}


def worst_words(limit: str, feeder: Feeder) -> str:
    """What ``Result.worst`` lists for a limit."""
    side = {"undervoltage": "lower", "overvoltage": "upper"}.get(limit)
    by_bus = side and feeder.is_balanced
    return f"worst voltage against its {side} limit" if by_bus else EXTREME_WORDS[limit]


def _unserved_words(feeder: Feeder) -> str:
    """What leads any answer about a feeder with load that is cut off. It ends in a space."""
    note = unserved_note(feeder)
    return note and note + " "


def _var_limit_words(feeder: Feeder) -> str:
    """What leads the answer about a case that had to do without its var limits."""
    dropped = any(finding.startswith(WITHOUT_VAR_LIMITS) for finding in feeder.findings)
    return f"{WITHOUT_VAR_LIMITS}: the base case has no solution with them. " * dropped


def opening_words(feeder: Feeder) -> str:
    """What comes before any answer about this feeder."""
    return _unserved_words(feeder) + _var_limit_words(feeder)


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def limit_words(limit: str | None) -> str:
    return "overload" if limit == "thermal" else str(limit)


def percent(probability: float) -> str:
    """Enough digits that a possibility never reads as 0% or 100%."""
    if not 0 < probability < 1:
        return "unknown" if np.isnan(probability) else f"{100 * probability:.0f}%"
    nearest_end = 100 * min(probability, 1 - probability)
    decimals = max(1, int(1 - np.floor(np.log10(nearest_end))))
    if decimals > 5:
        return f"{probability:.1e}" if probability < 0.5 else "over 99.9999%"
    return f"{100 * probability:.{decimals}f}%"


def interval(risk: Any) -> str:
    begins = f"{percent(risk.ci_low)} to" if risk.probability else "under"
    return f"{begins} {percent(risk.ci_high)}"


def cost_words(cost: float) -> str:
    return f"{cost:,.0f}" if abs(cost) >= 10_000 else f"{cost:,.5g}"


def chance(risk: Any, label: str = "") -> str:
    in_full = f"{percent(risk.probability)} ({label}{interval(risk)})"
    return in_full if risk.probability else interval(risk)


def value_words(limit: str, value_pu: float) -> str:
    if limit == "thermal":
        return f"{100 * value_pu:.0f}% of its rating"
    return f"{100 * value_pu:.2f}%" if limit == "unbalance" else f"{value_pu:.4f} pu"


def cross_check_words(table: pd.DataFrame) -> str:
    difference = (table["surrogate"] - table["salib"]).abs().max()
    doubted = table.index[~table["trusted"]].unique("node").tolist()
    return (
        f"Cross-check with SALib on fresh power flows: {table['agree'].sum()} of {len(table)} "
        f"Sobol indices agree at the nodes that vary most; the largest difference is "
        f"{difference:.2g}."
    ) + f" The surrogate is not trusted at {listing(doubted)}." * bool(doubted)


def disagreement_words(table: pd.DataFrame | None) -> str | None:
    """None unless a cross-check has failed."""
    if table is None or table["agree"].all():
        return None
    wrong = table[~table["agree"]]
    worst = wrong.iloc[(wrong["surrogate"] - wrong["salib"]).abs().fillna(0).argmax()]
    node, key, index = worst.name
    return (
        f"The surrogate and SALib disagree beyond chance on {len(wrong)} of {len(table)} Sobol "
        f"indices. At {node}, the index '{index}' of {key} is {worst['surrogate']:z.2f} by the "
        f"surrogate and {worst['salib']:z.2f} ± {worst['margin']:.2f} by SALib. Do not rely on the "
        "surrogate or its indices: fit it with more samples, or find the indices without it. The "
        "risks come from power flows and still hold."
    )


def trusted_nodes(trusted: pd.Series) -> tuple[pd.Index, str]:
    """The nodes that a mean of indices is taken over, and what a reader must know about them."""
    if trusted.all():
        return trusted.index, ""
    if not trusted.any():
        return trusted.index, "The surrogate is trusted at none of them, so do not rely on this."
    left_out = counted(int((~trusted).sum()), "node")
    return trusted.index[trusted], f"This leaves out {left_out} where the surrogate is not trusted."


def finding_lines(findings: Sequence[str]) -> list[str]:
    return [f"{FINDINGS_TITLE}:", *(f"  {line}" for line in findings), ""] if findings else []


@dataclass(frozen=True)
class Outline:
    """Any result in plain words: a headline, and sentences under their titles.

    Those without a title follow it at once. They hold names from the user's files, unescaped.
    """

    headline: str
    sections: Mapping[str, Sequence[str]]
    findings: Sequence[str] = ()
    """Signs of a mistake in the model, which come before all else."""
    assumptions: Mapping[str, str] = field(default_factory=dict)
    leading: int = 1
    """So many sentences of the first section are never left out."""

    @property
    def details(self) -> Sequence[str]:
        return self.sections[""][self.leading :]

    @property
    def places(self) -> Sequence[str]:
        return self.sections.get(PLACES, ())

    @property
    def causes(self) -> Sequence[str]:
        return self.sections.get(CAUSES, ())

    @property
    def caveats(self) -> Sequence[str]:
        return self.sections.get(NOTE, ())

    def __str__(self) -> str:
        assumed = [f"{topic}: {words}" for topic, words in self.assumptions.items()]
        return self._text({**self.sections, "Assumed": assumed}, self.findings, gap=True)

    def brief(self, rows: int, width: int = 100) -> str:
        """As much as fits, taken from each section in turn."""
        findings = [listing(self.findings, 1)] if self.findings else []
        kept = {title: list[str]() for title in self.sections}
        first = next(iter(self.sections))
        kept[first] += self.sections[first][: self.leading]
        open_titles = list(kept)
        while open_titles:
            for title in list(open_titles):
                more = self.sections[title][len(kept[title]) :][:1]
                text = self._text(kept | {title: [*kept[title], *more]}, findings, gap=False)
                if more and len(folded(text, width).splitlines()) <= rows:
                    kept[title] += more
                else:
                    open_titles.remove(title)
        return self._text(kept, findings, gap=False)

    def _text(
        self, sections: Mapping[str, Sequence[str]], findings: Sequence[str], *, gap: bool
    ) -> str:
        lines = [*filter(lambda line: line or gap, finding_lines(findings)), self.headline]
        for title, sentences in sections.items():
            if title and sentences:
                whole = len(self.sections.get(title, sentences))
                part = f" ({len(sentences)} of {whole})" * (len(sentences) < whole)
                lines += [*[""] * gap, f"{title}{part}:"]
            lines += [f"  {line}" for line in sentences]
        return "\n".join(lines)
