"""The verdict on a request to connect, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.base.words import counted, listing
from appf_uq.grid.adding.der import DER, default_name
from appf_uq.grid.head import head_name
from appf_uq.questions.connection.plan import AS_ASKED, ConnectionPlan
from appf_uq.questions.connection.record import ConnectionRecord
from appf_uq.report.words.assumptions import feeder_words
from appf_uq.report.words.criteria import (
    CRITERION_WORDS,
    CROWDED,
    all_settings,
    bound_words,
    criterion_value,
    der_words,
    judging_assumptions,
    kw_range,
    running_words,
    side_effect_words,
    unjudged_notes,
    unjudged_words,
)
from appf_uq.report.words.phrases import Outline, chance, opening_words, percent, rounded

_HARDLY_ANY, _NEARLY_ALL = 0.05, 0.95
_BY_DEFAULT = ", except against OpenDSS's default"
QUEUE_RULE = (
    "Each request is judged together with the earlier ones that passed as asked, against the "
    "feeder before the queue."
)


def plant_words(units: Sequence[DER]) -> str:
    def words(unit: DER) -> str:
        place = unit.bus or unit.customer or ""
        is_named = not unit.element.partition(".")[2].startswith(default_name(unit))
        plant = f"{rounded(abs(unit.kw))} kW of {der_words(unit)} at {place}"
        return f"{unit.name} ({plant})" if is_named else plant

    return listing([words(unit) for unit in units], 3)


def verdict(found: ConnectionRecord) -> str:
    study = found.study
    opening = f"{opening_words(study.feeder)}{plant_words(found.der)} on {study.feeder.name}"
    if aside := list(_asides(found)):
        opening += f" ({'; '.join(aside)})"
    unjudged = _unjudged(found.plan, [found])
    if found.found.is_oversized:
        return f"{opening} fails: it is far beyond what the feeder can carry{unjudged}."
    if not found.passes:
        return (
            f"{opening} fails: {', '.join(CRITERION_WORDS[n] for n in found.failing())}{unjudged}."
        )
    doubt = ", but not with certainty" if _close_calls(found) else ""
    which = "every criterion" + " that counts" * bool(unjudged)
    where = f"at the corners and at a risk of {100 * found.risk:g}%"
    return f"{opening} passes {which}, {where}{doubt}{unjudged}."


def _unjudged(plan: ConnectionPlan, requests: Sequence[ConnectionRecord]) -> str:
    """What a verdict on these requests, which share the options of ``plan``, leaves out."""
    failing = {name for each in requests for name in each.criteria().query("not passes").index}
    unrated = "" if plan.study.feeder.is_balanced else _BY_DEFAULT
    excused = _excused([each for each in requests if each.passes])
    return unjudged_words(plan.study, plan.gauges, failing, unrated, excused)


def _asides(found: ConnectionRecord) -> Iterator[str]:
    feeder, plan = found.study.feeder, found.plan
    most_kw = plan.running_kw(plan.corners).max()
    if most_kw < _NEARLY_ALL * found.kw:
        yield f"running at no more than {rounded(most_kw)} kW"
    if feeder.head and not plan.is_behind_head:
        yield f"outside the head at {head_name(feeder)}, where reverse flow is judged"


def _excused(passed: Sequence[ConnectionRecord]) -> list[str]:
    """Each limit's worst violation that these requests are not blamed for."""
    existing = "existing " * all(e.plan.gauges.criteria.kind != "significant" for e in passed)
    found = sorted((row for each in passed for row in each.excused()), key=_severity)
    return [
        f"{existing}{bound_words(name, place)} (to {criterion_value(name, worst)})"
        for name, place, worst in {row[0]: row for row in found}.values()
    ]


def _severity(row: tuple[str, str, float]) -> float:
    return -row[2] if row[0] == "undervoltage" else row[2]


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
    if found.passes and found.plan.demand_kw:
        low, high = (f"{share:.0%}" for share in found.plan.corner_loads)
        yield f"The corners have from {low} to {high} of the base case's load."
    remedies = found.remedies()
    if found.passes and len(failing := remedies.query("not passes")):
        yield f"It would not pass with: {'; '.join(failing.index)}."
    elif len(remedies):
        passing = _passing(found, remedies)
        yield (
            f"It passes with: {'; '.join(passing)}."
            if passing
            else "No remedy that was tried is enough."
        )


def _passing(found: ConnectionRecord, remedies: Any) -> list[str]:
    """Those that curtail least come first."""
    return [
        remedy_words(found, row)
        + f", which curtails {percent(min(row.curtailed_share, 1))}" * (row.curtailed_share > 0.01)
        for row in _ranked(remedies).itertuples()
        if row.passes
    ]


def _ranked(table: Any) -> Any:
    return table.iloc[
        np.lexsort([table["curtailed_share"].astype(float).round(2), table["passes"] == 0])
    ]


def remedy_words(found: ConnectionRecord, row: Any) -> str:
    if np.isfinite(row.limit_kw):
        return f"{row.Index} of {rounded(row.limit_kw)} kW"
    is_setting = row.Index in found.plan.remedies
    return row.Index + f", on {rounded(row.kva)} kVA" * is_setting


def curtailment_words(row: Any) -> str:
    if row.curtailed_share < 5e-5:
        return "nothing"
    return f"{rounded(row.curtailed_kw)} kW on average, or {percent(min(row.curtailed_share, 1))}"


def _criteria(found: ConnectionRecord) -> Iterator[str]:
    table = found.criteria().query("place != ''")
    table = table.sort_values(["counted", "passes"], ascending=[False, True], kind="stable")
    for row in table.itertuples():
        name = str(row.Index)
        state = "not counted" if not row.counted else "passes" if row.passes else "FAILS"
        corner = f" at {row.corner};" if row.corner and row.counted else ","
        risk = "" if found.found.is_oversized else f" risk {chance(row)}"
        state = f"{state}{corner}{risk}".rstrip(",;")
        yield (
            f"{CRITERION_WORDS[name].capitalize()}: {state}. At worst "
            f"{criterion_value(name, row.worst)} at {place_words(found, name, row.place)}"
            + f", against {criterion_value(name, row.limit)}" * (name != "reverse_flow")
            + "."
        )


def place_words(found: ConnectionRecord, criterion: str, place: str) -> str:
    feeder = found.study.feeder
    is_unrated = criterion == "thermal" and not feeder.elements.rated[feeder.branch_index[place]]
    return place + " (by OpenDSS's default rating)" * is_unrated


def _remedies(found: ConnectionRecord) -> Iterator[str]:
    for row in _ranked(found.remedies()).itertuples():
        state = "passes" if row.passes else "fails"
        why = f" Likeliest: {CRITERION_WORDS.get(row.criterion)}, {chance(row)}."
        if row.corner:
            why = f" {CRITERION_WORDS[row.criterion].capitalize()} fails at {row.corner}."
        words = f"{remedy_words(found, row)}: {state}, and curtails {curtailment_words(row)}."
        yield f"{words}{why * bool(row.criterion)} {side_effect_words(row._asdict())}".strip()


def _close_calls(found: ConnectionRecord) -> list[str]:
    table = found.criteria().query("counted and corner == ''")
    return list(table.index[(table["ci_low"] < found.risk) & (found.risk <= table["ci_high"])])


def _or_default(found: ConnectionRecord) -> str:
    study = found.study
    counts = study.limits.loading_pu is not None and not study.feeder.is_balanced
    return " or a default rating" * (counts and not study.baseline.judged["loading_pu"].all())


def notes(found: ConnectionRecord) -> Iterator[str]:
    drawn = slice(-len(found.plan.corner_names))
    own, trials = found.found.outcomes[AS_ASKED][drawn], found.found.trials[drawn, 0]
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
            f"{percent(before)} of the samples break a limit{_or_default(found)} without the "
            "request. It is blamed only for what it adds, so a worst value can lie beyond a limit "
            "and still pass."
        )
    is_tiny = found.largest_kw < _HARDLY_ANY * found.kw
    if is_tiny and before > found.risk and found.plan.gauges.criteria.kind != "significant":
        yield CROWDED
    if lost := int(own["lost"].any(axis=1).sum()):
        anyway = int(np.sum(~trials["judged"]))
        yield (
            f"The feeder collapses in {counted(lost, 'sample')}, which fail every criterion."
            + f" In {anyway:,} of them it does so without the request too." * bool(anyway)
        )
    yield from unjudged_notes(found.study)


def assumptions(found: ConnectionRecord) -> dict[str, str]:
    plan, study = found.plan, found.study
    settings = " ".join(f"{unit.name}, {all_settings(unit)}." for unit in found.der)
    words = {
        "Feeder": feeder_words(study.extended),
        "Request": f"{settings} {running_words(plan.output)}.",
    }
    if plan.accepted:
        total_kw = rounded(sum(abs(unit.kw) for unit in plan.accepted))
        words["Judged together with"] = f"{plant_words(plan.accepted)}, {total_kw} kW in all."
    words["Corners"] = f"No criterion may fail at: {'; '.join(dict.fromkeys(plan.corner_names))}."
    words["Samples"] = (
        f"{found.samples:,}, with the seed {found.seed}, each solved with and without the request. "
        f"A criterion must fail in under {100 * found.risk:g}% of them."
    )
    if _or_default(found):
        words["Unrated branches"] = "Unlike in other studies, OpenDSS's default rating counts."
    for name, each in found.found.remedies.items():
        if name not in plan.remedies:
            words[f"Remedy: {name}"] = f"{each.plan}."
    words["Not studied"] = "Protection, fault currents, harmonics, grounding and islanding."
    return words | judging_assumptions(study, plan.gauges.criteria, plan.ways)


def outline(found: ConnectionRecord) -> Outline:
    sections = {
        "": tuple(details(found)),
        "Criteria, with 95% intervals": tuple(_criteria(found)),
        "Remedies": tuple(_remedies(found)),
        "Note": tuple(notes(found)),
    }
    return Outline(verdict(found), sections, found.study.feeder.findings, assumptions(found), 2)


def queue_verdict(queue: Sequence[ConnectionRecord]) -> str:
    passing, name = sum(each.passes for each in queue), queue[0].study.feeder.name
    study = queue[0].study
    unjudged = _unjudged(queue[0].plan, [each for each in queue if each.passes])
    return (
        f"{opening_words(study.feeder)}Passed as asked on {name}: {passing:,} of "
        f"{counted(len(queue), 'request')}{unjudged}."
    )


def queue_outline(queue: Sequence[ConnectionRecord]) -> Outline:
    def line(number: int, found: ConnectionRecord) -> str:
        failing = ", ".join(CRITERION_WORDS[name] for name in found.failing())
        why = f": {failing}; it passes up to {rounded(found.largest_kw)} kW" * (not found.passes)
        if not found.passes and (passing := _passing(found, found.remedies())):
            why += f", or with: {listing(passing, 2, '; ')}"
        return f"{number}. {plant_words(found.der)}{why}."

    sections = {
        title: [line(k, each) for k, each in enumerate(queue, 1) if each.passes == passes]
        for title, passes in (("These fail", False), ("These pass", True))
    }
    return Outline(
        queue_verdict(queue), {"": [QUEUE_RULE], **sections}, queue[0].study.feeder.findings
    )
