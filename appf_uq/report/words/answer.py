"""A result in plain words, for the command line and the report alike."""

from collections.abc import Iterator

import pandas as pd

from appf_uq.base.words import counted
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.power_flow import DEFAULT_TOLERANCE_PU
from appf_uq.model.criteria import LIMIT_NAMES, counts_collapse
from appf_uq.model.starts import NAMED_STARTS
from appf_uq.questions.causes.explanation import ExplainedRun, broken_limits
from appf_uq.report.pages.violation_shares import cause_sentences
from appf_uq.report.words.assumptions import (
    backwards_words,
    balance_words,
    idle_battery_words,
    transformer_words,
    watch_words,
)
from appf_uq.report.words.classes import class_risks, class_sentences
from appf_uq.report.words.phrases import (
    CAUSES,
    NOTE,
    PLACES,
    Outline,
    chance,
    limit_words,
    opening_words,
    percent,
    value_words,
    worst_words,
)

_PLACES_SHOWN = 5
_RISK_WORDS = {"any": "the risk of any", "new_or_worsened": "that of a new or worse one"}


def answer_to(result: ExplainedRun) -> Outline:
    """The finding in plain words: the risk, the worst places, the main causes, caveats."""
    risk, lead = result.risk(), opening_words(result.feeder)
    classes = result.by_class()
    if result.failed_count == result.samples:
        headline = f"{lead}No sample has a solution, so every one counts as a violation."
        return Outline(headline, {"": (), NOTE: tuple(_failures(result))}, result.feeder.findings)
    if not (result.study.criteria or result.failed_count):
        headline = "No limit applies to any place, so there is no risk to report."
    elif risk.probability == 0 and not result.study.violates_already:
        headline = (
            f"No violation in {counted(result.samples, 'solved sample')}: "
            f"the risk is under {percent(risk.ci_high)} (95% interval)."
        )
    else:
        headline = _risk_words(result, classes)
    if result.failed_count:
        what = "has no solution" if Status.BAD_INPUT.words in result.statuses else "collapses"
        headline += (
            f" That includes {percent(result.collapse().probability)} in which the feeder {what}."
        )
    headline = lead + headline + _start_range(result)
    if watched := watch_words(result.study):
        headline += f" {watched}"
    by_class = tuple(class_sentences(classes))
    sections = {
        "": (*by_class, *_details(result)),
        PLACES: tuple(_places(result)),
        CAUSES: tuple(cause_sentences(result)),
        NOTE: tuple(_caveats(result)),
    }
    return Outline(headline, sections, result.feeder.findings, leading=len(by_class))


def _risk_words(result: ExplainedRun, classes: pd.DataFrame) -> str:
    """Where the base case violates, the risk of any violation says little."""
    is_old = result.study.violates_already
    kind, what = ("new_or_worsened", "new or worse violation") if is_old else ("any", "violation")
    words = f"The risk of a {what} is {chance(result.risk(kind), '95% interval ')}"
    by_class = class_risks(classes, f"{kind}_" * is_old)
    words += f": {by_class}." if by_class and len(classes) > 1 else "."
    if is_old:
        existing = counted(int(result.study.assets.existing.sum()), "asset")
        words += (
            f" The base case has violations at {existing}, and the risk of any is "
            f"{percent(result.risk().probability)}."
        )
    return words


def _start_range(result: ExplainedRun) -> str:
    kinds = ["new_or_worsened"] * result.study.violates_already + ["any"]
    for kind in kinds:
        if (risks := result.risk_by_start(kind)) is not None:
            low, high = (
                f"{percent(risks[name])} ({NAMED_STARTS.get(name, 'the given state')})"
                for name in (risks.idxmin(), risks.idxmax())
            )
            which = "the risk" if len(kinds) == 1 else _RISK_WORDS[kind]
            return f" By where the controls start, {which} lies from about {low} to {high}."
    return ""


def _details(result: ExplainedRun) -> Iterator[str]:
    if (reverse := result.reverse_flow()).probability > 0:
        yield f"Power flows back {backwards_words(result.feeder)}: {chance(reverse)}."
    for name in broken_limits(result):
        also = ", with the collapses" * bool(result.failed_count and counts_collapse("any", name))
        yield f"{limit_words(name).capitalize()}: {chance(result.risk(limit=name))}{also}."
    existing = {
        name: sum(int(each.existing.sum()) for each in result.study.criteria if each.name == name)
        for name in LIMIT_NAMES
    }
    if any(existing.values()):
        broken = [
            f"{limit_words(name)} at {counted(count, 'place')}"
            for name, count in existing.items()
            if count
        ]
        yield f"The base case already has {', '.join(broken)}."
        yield f"A violation at a new place: {chance(result.risk('new'))}."
        yield f"An existing one made worse: {chance(result.risk('worsened'))}."
    yield from _der_effect(result)
    if hunting := hunting_count(result):
        yield (
            f"The controls never come to rest in {counted(hunting, 'sample')}. Each is judged by "
            "the worst of the states that they pass through."
        )


def hunting_count(result: ExplainedRun) -> int:
    """Without those that were stored as failed, or that pass through a collapse."""
    unsolved = sum(
        result.statuses.get(status.words, 0) for status in Status if status >= Status.HUNTING
    )
    return unsolved - result.failed_count


def _der_effect(result: ExplainedRun) -> Iterator[str]:
    if (table := result.explanation().der_effect) is None:
        return

    def both(prefix: str) -> str:
        present, absent = (
            f"about {percent(risk)}" if risk else f"under {percent(high)}"
            for risk, high in table[[f"{prefix}probability", f"{prefix}ci_high"]].to_numpy()
        )
        return f"{present} with the added DER and {absent} without"

    words = f"On {table['samples'].max():,} draws solved both ways, the risk is {both('')}."
    if result.study.violates_already:
        words += f" That of a violation at a new place is {both('new_')}."
    yield f"{words} For what one plant is to blame for, use 'appf-uq connect' or study.connect."


def worst_places(result: ExplainedRun) -> pd.DataFrame:
    if (table := result.violations(details=True).reset_index()).empty:
        return table
    # Neighbours fail together, so every limit's worst place comes before any second one.
    table["bus"] = table["place"].where(
        table["limit"] == "thermal", table["place"].str.split(".").str[0]
    )
    table = table.drop_duplicates(["bus", "limit"])
    table["turn"] = table.groupby(["limit", "kind"]).cumcount()
    table["repeated"] = table.duplicated("limit")
    return table.sort_values(["repeated", "turn"], kind="stable").head(_PLACES_SHOWN).sort_index()


def _places(result: ExplainedRun) -> Iterator[str]:
    table = result.violations(details=True).reset_index()
    if table.empty:
        for (limit, _), row in result.worst().groupby("limit", sort=False).head(1).iterrows():
            place, value = row.iloc[:2]
            what = worst_words(limit, result.feeder)
            yield f"The {what} was {value_words(limit, value)}, at {place}."
        return
    shown, counts = worst_places(result), table.groupby("limit").size()
    for row in shown.itertuples():
        kind = " (already there in the base case)" if row.kind == "existing" else ""
        yield (
            f"{row.place}: {limit_words(row.limit)} with a chance of "
            f"{percent(row.probability)}{kind}; at worst {value_words(row.limit, row.worst_pu)}."
        )
    if counts.sum() > len(shown):
        totals = [f"{n:,} of {limit_words(limit)}" for limit, n in counts.items()]
        yield f"Places at risk in all: {', '.join(totals)}."


def _caveats(result: ExplainedRun) -> Iterator[str]:
    yield from _failures(result)
    yield from _balance(result)
    yield from result.doubts
    yield from filter(None, [result.record.learnt, idle_battery_words(result.study.extended)])
    if (tol_pu := result.study.flow.tol_pu) > result.study.options.get(
        "tol_pu", DEFAULT_TOLERANCE_PU
    ):
        yield f"Round-off in this circuit allows voltages only to within {tol_pu:g} pu."
    if (moves := result.would_move()) is not None and moves.probability > 0:
        yield (
            f"Controls are frozen, but one would have moved in {percent(moves.probability)} of "
            "the samples. Letting them act can change the risk many times over."
        )
    rated = result.study.baseline.judged["loading_pu"]
    if result.limits.loading_pu is not None and not rated.all():
        peaks = result.statistics("loading", quantiles=())["max_pu"][~rated]
        over = int((peaks > result.limits.loading_pu).sum()) * (not result.feeder.is_balanced)
        yield (
            f"Not counted, for lack of a real rating: {counted(len(peaks), 'branch', 'branches')}"
            + (f", of which {over:,} exceeded OpenDSS's default rating." if over else ".")
        )
    yield from filter(None, [transformer_words(result.study)])
    yield from result.explanation().notes


def _balance(result: ExplainedRun) -> Iterator[str]:
    if words := balance_words(result.feeder):
        head_mw = result.statistics("totals", quantiles=()).loc["head_kw"] / 1000
        yield f"{words} It gave from {head_mw['min']:z,.1f} to {head_mw['max']:z,.1f} MW."


def _failures(result: ExplainedRun) -> Iterator[str]:
    if result.failed_count:
        reasons = "; ".join(result.failed.iloc[:, 0].value_counts().index)
        meaning = "They ask more than the feeder can carry"
        if result.feeder.has_generation:
            meaning += ", or too much of the slack, which alone balances the inputs"
        if Status.BAD_INPUT.words in result.statuses:
            meaning = "Check the ranges of the inputs"
        yield (
            f"{result.failed_count:,} of {result.samples:,} samples have no solution ({reasons}). "
            f"{meaning}. They count as violations, but at no place, and stay out of statistics."
        )
