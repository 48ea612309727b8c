"""A result in plain words, for the command line and the report alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq.engine.status import Status
from appf_uq.study.assumptions import counted
from appf_uq.study.checks import LIMIT_NAMES
from appf_uq.study.starts import NAMED_STARTS

if TYPE_CHECKING:
    from appf_uq.study.result import Result

_PLACES_SHOWN = 5
_CAUSES_SHOWN = 3
_SMALLEST_SHARE = 0.02
_LIMIT_WORDS = {"thermal": "overload"}
EXTREME_WORDS = {
    "undervoltage": "lowest voltage",
    "overvoltage": "highest voltage",
    "thermal": "highest loading",
    "unbalance": "largest unbalance",
}


@dataclass(frozen=True)
class Answer:
    """Whole sentences of plain text. They hold names from the user's files, unescaped."""

    headline: str
    details: tuple[str, ...]
    places: tuple[str, ...]
    causes: tuple[str, ...]
    caveats: tuple[str, ...]

    def __str__(self) -> str:
        lines = [self.headline, *(f"  {line}" for line in self.details)]
        sections = {"Worst places": self.places, "Main causes": self.causes, "Note": self.caveats}
        for title, sentences in sections.items():
            lines += ["", f"{title}:", *(f"  {line}" for line in sentences)] * bool(sentences)
        return "\n".join(lines)


def answer(result: "Result") -> Answer:
    risk = result.risk()
    if result.failed_count == result.samples:
        headline = "No sample has a solution, so the risk is unknown."
        return Answer(headline, (), (), (), tuple(_failures(result)))
    if not result.study.checks:
        headline = "No limit applies to any place, so there is no risk to report."
    elif risk.probability == 0:
        headline = (
            f"No violation in {counted(result.samples - result.failed_count, 'solved sample')}: "
            f"the risk is under {percent(risk.ci_high)} (95% interval)."
        )
    else:
        headline = f"The risk of a violation is {chance(risk, 'interval')}."
    sections = (_details, _places, _causes, _caveats)
    return Answer(headline, *(tuple(section(result)) for section in sections))


def percent(probability: float) -> str:
    """Enough digits that a possibility never reads as 0% or 100%."""
    if not 0 < probability < 1:
        return "unknown" if np.isnan(probability) else f"{100 * probability:.0f}%"
    nearest_end = 100 * min(probability, 1 - probability)
    decimals = max(1, int(1 - np.floor(np.log10(nearest_end))))
    if decimals > 5:
        return f"{probability:.1e}" if probability < 0.5 else "over 99.9999%"
    return f"{100 * probability:.{decimals}f}%"


def chance(risk: Any, label: str = "") -> str:
    if risk.probability == 0:
        return f"under {percent(risk.ci_high)}"
    interval = f"{'95% interval ' * bool(label)}{percent(risk.ci_low)} to {percent(risk.ci_high)}"
    return f"{percent(risk.probability)} ({interval})"


def value_words(limit: str, value_pu: float) -> str:
    if limit == "thermal":
        return f"{100 * value_pu:.0f}% of its rating"
    return f"{100 * value_pu:.2f}%" if limit == "unbalance" else f"{value_pu:.4f} pu"


def _broken_limits(result: "Result") -> list[str]:
    checked = dict.fromkeys(check.name for check in result.study.checks)
    return [name for name in checked if result.risk(limit=name).probability > 0]


def _details(result: "Result") -> Iterator[str]:
    existing = {
        name: sum(int(check.existing.sum()) for check in result.study.checks if check.name == name)
        for name in LIMIT_NAMES
    }
    if any(existing.values()):
        broken = [
            f"{_LIMIT_WORDS.get(name, name)} at {counted(count, 'place')}"
            for name, count in existing.items()
            if count
        ]
        yield f"The base case already has {', '.join(broken)}."
        yield f"A violation at a new place: {chance(result.risk('new'))}."
        yield f"An existing one made worse: {chance(result.risk('worsened'))}."
    for name in _broken_limits(result):
        yield f"{_LIMIT_WORDS.get(name, name).capitalize()}: {chance(result.risk(limit=name))}."
    if (reverse := result.reverse_flow()).probability > 0:
        yield f"Power flows back into the source: {chance(reverse)}."


def _places(result: "Result") -> Iterator[str]:
    table = result.violations(details=True).reset_index()
    if table.empty:
        for (limit, _), row in result.worst().groupby("limit", sort=False).head(1).iterrows():
            place, value = row.iloc[:2]
            yield f"The {EXTREME_WORDS[limit]} was {value_words(limit, value)}, at {place}."
        return
    # Neighbours fail together, so every limit's worst place comes before any second one.
    table["bus"] = table["place"].where(
        table["limit"] == "thermal", table["place"].str.split(".").str[0]
    )
    counts = table.groupby("limit").size()
    table = table.drop_duplicates(["bus", "limit"])
    table["turn"] = table.groupby(["limit", "kind"]).cumcount()
    table["repeated"] = table.duplicated("limit")
    shown = table.sort_values(["repeated", "turn"], kind="stable").head(_PLACES_SHOWN)
    for row in shown.sort_index().itertuples():
        kind = " (already there in the base case)" if row.kind == "existing" else ""
        yield (
            f"{row.place}: {_LIMIT_WORDS.get(row.limit, row.limit)} with a chance of "
            f"{percent(row.probability)}{kind}; at worst {value_words(row.limit, row.worst_pu)}."
        )
    if counts.sum() > len(shown):
        totals = [f"{n:,} of {_LIMIT_WORDS.get(limit, limit)}" for limit, n in counts.items()]
        yield f"Places at risk in all: {', '.join(totals)}."


def _causes(result: "Result") -> Iterator[str]:
    causes = result.explanation().causes
    if causes is None:
        return
    broken = _broken_limits(result)
    for limit in sorted(broken or LIMIT_NAMES[:2], key=lambda name: name != result.main_limit):
        if limit in causes.by_limit.index:
            shares = causes.by_limit.loc[limit].sort_values(ascending=False)[:_CAUSES_SHOWN]
            named = [f"{key} {min(s, 1):.0%}" for key, s in shares.items() if s >= _SMALLEST_SHARE]
            if named:
                yield f"Share in the spread of the {EXTREME_WORDS[limit]}: {', '.join(named)}."


def _caveats(result: "Result") -> Iterator[str]:
    yield from _failures(result)
    yield from result.doubts
    if (moves := result.would_move()) is not None and moves.probability > 0:
        yield (
            f"Controls are frozen, but one would have moved in {percent(moves.probability)} of "
            "the samples. Letting them act can change the risk many times over."
        )
    yield from _start_dependence(result)
    rated = result.study.baseline.judged["loading_pu"]
    if result.limits.loading_pu is not None and not rated.all():
        peaks = result.statistics("loading", quantiles=())["max_pu"][~rated]
        over = int((peaks > result.limits.loading_pu).sum())
        yield (
            f"Not counted, for lack of a real rating: {counted(len(peaks), 'branch', 'branches')}"
            + (f", of which {over:,} passed OpenDSS's default rating." if over else ".")
        )
    yield from result.explanation().notes


def _failures(result: "Result") -> Iterator[str]:
    if result.failed_count:
        reasons = "; ".join(result.failed.iloc[:, 0].value_counts().index)
        meaning = "They are usually the worst cases"
        if Status.BAD_INPUT.words in result.statuses:
            meaning = "Check the ranges of the inputs"
        yield (
            f"{result.failed_count:,} of {result.samples:,} samples have no solution ({reasons}). "
            f"{meaning}; only the upper ends of intervals count them as violations."
        )


def _start_dependence(result: "Result") -> Iterator[str]:
    table = result.explanation().start_dependence
    if table is None:
        return
    existing = any(check.existing.any() for check in result.study.checks)
    prefix, what = ("new_or_worsened_", " of a new or worse violation") if existing else ("", "")
    risks = table[f"{prefix}probability"]
    least, most = risks.idxmin(), risks.idxmax()
    if table.loc[least, f"{prefix}ci_high"] < table.loc[most, f"{prefix}ci_low"]:
        low, high = (
            f"about {percent(risks[name])} from {NAMED_STARTS.get(name, 'the given state')}"
            for name in (least, most)
        )
        yield f"The risk{what} depends on where the controls start: {low}, and {high}."
