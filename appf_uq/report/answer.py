"""A result in plain words, for the command line and the report alike."""

from collections.abc import Iterator
from dataclasses import dataclass

from appf_uq.analyses.explanation import ExplainedRun, broken_limits
from appf_uq.base.words import counted
from appf_uq.engine.kernels.status import Status
from appf_uq.engine.power_flow import DEFAULT_TOLERANCE_PU
from appf_uq.model.checks import LIMIT_NAMES, counts_collapse
from appf_uq.model.starts import NAMED_STARTS
from appf_uq.report.assumptions import balance_words, transformer_words, watch_words
from appf_uq.report.phrases import (
    chance,
    limit_words,
    outline,
    percent,
    unserved_words,
    value_words,
    var_limit_words,
    worst_words,
)
from appf_uq.report.violation_shares import cause_sentences

_PLACES_SHOWN = 5


@dataclass(frozen=True)
class Answer:
    """Whole sentences of plain text. They hold names from the user's files, unescaped."""

    headline: str
    details: tuple[str, ...]
    places: tuple[str, ...]
    causes: tuple[str, ...]
    caveats: tuple[str, ...]
    findings: tuple[str, ...] = ()
    """Signs of a mistake in the model, which come before all else."""

    def __str__(self) -> str:
        sections = {"Worst places": self.places, "Main causes": self.causes, "Note": self.caveats}
        return outline(self.headline, self.details, sections, self.findings)


def answer_to(result: ExplainedRun) -> Answer:
    """The finding in plain words: the risk, the worst places, the main causes, caveats."""
    risk, lead = result.risk(), unserved_words(result.feeder) + var_limit_words(result.feeder)
    if result.failed_count == result.samples:
        headline = f"{lead}No sample has a solution, so every one counts as a violation."
        return Answer(headline, (), (), (), tuple(_failures(result)), result.feeder.findings)
    if not (result.study.checks or result.failed_count):
        headline = "No limit applies to any place, so there is no risk to report."
    elif risk.probability == 0:
        headline = (
            f"No violation in {counted(result.samples, 'solved sample')}: "
            f"the risk is under {percent(risk.ci_high)} (95% interval)."
        )
    else:
        headline = f"The risk of a violation is {chance(risk, '95% interval ')}."
    if result.failed_count:
        what = "has no solution" if Status.BAD_INPUT.words in result.statuses else "collapses"
        headline += (
            f" That includes {percent(result.collapse().probability)} in which the feeder {what}."
        )
    headline = lead + headline
    if watched := watch_words(result.study):
        headline += f" {watched}"
    details, places, causes, caveats = (
        tuple(section(result)) for section in (_details, _places, cause_sentences, _caveats)
    )
    return Answer(headline, details, places, causes, caveats, result.feeder.findings)


def _details(result: ExplainedRun) -> Iterator[str]:
    existing = {
        name: sum(int(check.existing.sum()) for check in result.study.checks if check.name == name)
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
    for name in broken_limits(result):
        also = ", with the collapses" * bool(result.failed_count and counts_collapse("any", name))
        yield f"{limit_words(name).capitalize()}: {chance(result.risk(limit=name))}{also}."
    if hunting := hunting_count(result):
        yield (
            f"The controls never come to rest in {counted(hunting, 'sample')}. Each is judged by "
            "the worst of the states that they pass through."
        )
    if (reverse := result.reverse_flow()).probability > 0:
        yield f"Power flows back into the source: {chance(reverse)}."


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


def _places(result: ExplainedRun) -> Iterator[str]:
    table = result.violations(details=True).reset_index()
    if table.empty:
        for (limit, _), row in result.worst().groupby("limit", sort=False).head(1).iterrows():
            place, value = row.iloc[:2]
            what = worst_words(limit, result.feeder)
            yield f"The {what} was {value_words(limit, value)}, at {place}."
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
    if (tol_pu := result.study.flow.tol_pu) > result.study.options.get(
        "tol_pu", DEFAULT_TOLERANCE_PU
    ):
        yield f"Round-off in this circuit allows voltages only to within {tol_pu:g} pu."
    if (moves := result.would_move()) is not None and moves.probability > 0:
        yield (
            f"Controls are frozen, but one would have moved in {percent(moves.probability)} of "
            "the samples. Letting them act can change the risk many times over."
        )
    yield from _start_dependence(result)
    rated = result.study.baseline.judged["loading_pu"]
    if result.limits.loading_pu is not None and not rated.all():
        peaks = result.statistics("loading", quantiles=())["max_pu"][~rated]
        over = int((peaks > result.limits.loading_pu).sum()) * (not result.feeder.is_balanced)
        yield (
            f"Not counted, for lack of a real rating: {counted(len(peaks), 'branch', 'branches')}"
            + (f", of which {over:,} passed OpenDSS's default rating." if over else ".")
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


def _start_dependence(result: ExplainedRun) -> Iterator[str]:
    table = result.explanation().start_dependence
    if table is None:
        return
    existing = result.study.violates_already
    prefix, what = ("new_or_worsened_", " of a new or worse violation") if existing else ("", "")
    risks = table[f"{prefix}probability"]
    least, most = risks.idxmin(), risks.idxmax()
    if table.loc[least, f"{prefix}ci_high"] < table.loc[most, f"{prefix}ci_low"]:
        low, high = (
            f"about {percent(risks[name])} from {NAMED_STARTS.get(name, 'the given state')}"
            for name in (least, most)
        )
        yield f"The risk{what} depends on where the controls start: {low}, and {high}."
