"""The verdict on a request to connect, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.base.words import counted, listing
from appf_uq.grid.der import DER
from appf_uq.planning.connection_record import AS_ASKED, ConnectionRecord
from appf_uq.report.assumptions import feeder_words
from appf_uq.report.criteria_words import (
    CRITERION_WORDS,
    CROWDED,
    bound_words,
    criterion_value,
    der_words,
    judging_assumptions,
    kw_range,
    rounded,
    running_words,
    setting_words,
    unjudged_notes,
)
from appf_uq.report.phrases import chance, outline, percent

_HARDLY_ANY = 0.05
QUEUE_RULE = (
    "Each request is judged on top of the earlier ones that passed as asked: generation with "
    "generation, and load with load."
)


def plant_words(units: Sequence[DER]) -> str:
    return listing(
        [f"{rounded(abs(u.kw))} kW of {der_words(u)} at {u.bus or u.customer}" for u in units], 3
    )


def verdict(found: ConnectionRecord) -> str:
    opening = f"{plant_words(found.der)} on {found.study.feeder.name}"
    if not found.passes:
        return f"{opening} fails: {', '.join(CRITERION_WORDS[name] for name in found.failing())}."
    doubt = ", but not with certainty" if _close_calls(found) else ""
    return f"{opening} passes every criterion at a risk of {100 * found.risk:g}%{doubt}."


def details(found: ConnectionRecord) -> Iterator[str]:
    largest, size = found.largest, f"{rounded(found.largest_kw)} kW"
    if largest["reached"]:
        yield (
            f"Every size passes up to {size} (95% interval "
            f"{kw_range(largest['ci_low_kw'], largest['ci_high_kw'])}). What binds there: "
            f"{bound_words(str(largest.name), largest['place'])}."
        )
    else:
        yield f"Every size passes up to {size}, the most that was tried."
    if len(remedies := found.remedies()):
        passing = [remedy_words(found, row) for row in remedies.itertuples() if row.passes]
        yield f"It passes with: {'; '.join(passing)}." if passing else "No usual remedy is enough."


def remedy_words(found: ConnectionRecord, row: Any) -> str:
    if np.isfinite(row.limit_kw):
        return f"{row.Index} of {rounded(row.limit_kw)} kW"
    return f"{row.Index}, on {rounded(row.kva)} kVA"


def curtailment_words(row: Any) -> str:
    if row.curtailed_share < 5e-5:
        return "nothing"
    return f"{rounded(row.curtailed_kw)} kW on average, or {percent(min(row.curtailed_share, 1))}"


def _criteria(found: ConnectionRecord) -> Iterator[str]:
    for row in found.criteria().query("place != ''").itertuples():
        name = str(row.Index)
        state = "not counted" if not row.counted else "passes" if row.passes else "FAILS"
        yield (
            f"{CRITERION_WORDS[name].capitalize()}: {state}, risk {chance(row)}. At worst "
            f"{criterion_value(name, row.worst)} at {row.place}"
            + f", against {criterion_value(name, row.limit)}" * (name != "reverse_flow")
            + "."
        )


def _remedies(found: ConnectionRecord) -> Iterator[str]:
    for row in found.remedies().itertuples():
        state = "passes" if row.passes else "fails"
        why = f" Likeliest: {CRITERION_WORDS.get(row.criterion)}, {chance(row)}."
        yield (
            f"{remedy_words(found, row)}: {state}, and curtails {curtailment_words(row)}."
            + why * bool(row.criterion)
        )


def _close_calls(found: ConnectionRecord) -> list[str]:
    table = found.criteria().query("counted")
    return list(table.index[(table["ci_low"] < found.risk) & (found.risk <= table["ci_high"])])


def notes(found: ConnectionRecord) -> Iterator[str]:
    own, trials = found.found.outcomes[AS_ASKED], found.found.trials[:, 0]
    if close := _close_calls(found):
        yield (
            f"Too close to call at {100 * found.risk:g}%: "
            f"{', '.join(CRITERION_WORDS[name] for name in close)}. More samples narrow the "
            "intervals."
        )
    if found.passes and found.largest["reached"] and found.largest_kw < found.kw:
        yield (
            "It passes at its full size, but fails on the way there, before a control has moved. "
            "Let its output vary to judge that."
        )
    if before := float(trials["violated_before"].mean()):
        yield (
            f"{percent(before)} of the samples break a limit without the request. It is blamed "
            "only for what it adds, so a worst value can lie beyond a limit and still pass."
        )
    is_tiny = found.largest_kw < _HARDLY_ANY * found.kw
    if is_tiny and before > found.risk and found.plan.gauges.criteria.kind != "significant":
        yield CROWDED
    if lost := int((own["lost"] | own["unknown"]).any(axis=1).sum()):
        anyway = int(np.sum(~trials["judged"]))
        yield (
            f"The feeder collapses in {counted(lost, 'sample')}, which fail every criterion."
            + f" In {anyway:,} of them it does so without the request too." * bool(anyway)
        )
    if found.study.feeder.controls and not found.study.controls_act:
        yield "Controls are frozen, so no criterion lets them settle."
    yield from unjudged_notes(found.study)


def assumptions(found: ConnectionRecord) -> dict[str, str]:
    plan, settings = found.plan, "; ".join(dict.fromkeys(map(setting_words, found.der)))
    words = {
        "Feeder": feeder_words(found.study.feeder),
        "Request": f"{plant_words(found.der)}, with {settings}. {running_words(plan.output)}.",
    }
    if plan.accepted:
        words["Accepted before"] = f"{plant_words(plan.accepted)}."
    words["Samples"] = (
        f"{found.samples:,}, with the seed {found.seed}, each solved with and without the request. "
        f"A criterion passes if it fails in under {100 * found.risk:g}% of them."
    )
    words["Not studied"] = "Protection, fault currents, harmonics, grounding and islanding."
    return words | judging_assumptions(found.study, plan.gauges.criteria)


def summary(found: ConnectionRecord) -> str:
    sections = {
        "Criteria, with 95% intervals": _criteria(found),
        "Remedies": _remedies(found),
        "Note": notes(found),
        "Assumed": (f"{topic}: {words}" for topic, words in assumptions(found).items()),
    }
    return outline(verdict(found), details(found), sections, found.study.feeder.findings)


def queue_verdict(queue: Sequence[ConnectionRecord]) -> str:
    passing, name = sum(each.passes for each in queue), queue[0].study.feeder.name
    return f"Passed as asked on {name}: {passing:,} of {counted(len(queue), 'request')}."


def queue_summary(queue: Sequence[ConnectionRecord]) -> str:
    sections = {
        f"Request {number}": [verdict(each), *details(each), *notes(each)]
        for number, each in enumerate(queue, 1)
    }
    return outline(queue_verdict(queue), [QUEUE_RULE], sections, queue[0].study.feeder.findings)
