"""The reports of a request to connect, and of a queue of them."""

from collections.abc import Sequence

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.words import counted
from appf_uq.questions.connection.record import ConnectionRecord
from appf_uq.report.pages.frame import Section, answer_markup, assumption_list, write_page
from appf_uq.report.pages.html_numbers import estimate
from appf_uq.report.pages.markup import Html, joined, table, tag
from appf_uq.report.words import connection as words
from appf_uq.report.words.answer import Answer
from appf_uq.report.words.criteria import (
    CRITERION_WORDS,
    all_settings,
    criterion_value,
    running_words,
)
from appf_uq.report.words.phrases import rounded

_KIND = "Connection study"


def write_connection_report(
    found: ConnectionRecord, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page."""
    refuse_existing(path, overwrite)
    feeder = found.study.feeder
    facts = [f"Feeder {feeder.name}", counted(len(feeder.nodes), "node")]
    facts.append(counted(found.samples, "sample"))
    sections = [
        Section("Verdict", "The verdict", _verdict(found)),
        Section("Criteria", "Each criterion", _criteria(found)),
        *[Section("Remedies", "Remedies", _remedies(found))] * bool(len(found.remedies())),
        Section("Assumptions", "Assumptions", assumption_list(words.assumptions(found))),
        _signatures(),
    ]
    heading = f"{words.plant_words(found.der)}: {'passes' if found.passes else 'fails'}"
    write_page(path, _KIND, heading, facts, sections, found.found.versions)


def write_queue_report(
    queue: Sequence[ConnectionRecord], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write one self-contained HTML page."""
    refuse_existing(path, overwrite)
    rows = [
        (
            tag("a", str(number), href=f"#{number}"),
            words.plant_words(each.der),
            _state(each.passes),
            ", ".join(CRITERION_WORDS[name] for name in each.failing()),
            rounded(each.largest_kw),
        )
        for number, each in enumerate(queue, 1)
    ]
    headings = "Number", "Request", "Verdict", "What fails", "Passes up to (kW)"
    listed = table("The queue", headings, rows, words=(1, 2, 3))
    lead = tag("p.headline", words.queue_verdict(queue)), tag("p.lead", words.QUEUE_RULE)
    sections = [Section("Queue", "The queue", joined(lead, listed))]
    for number, each in enumerate(queue, 1):
        assumed = tag("summary", "Assumptions"), assumption_list(words.assumptions(each))
        parts = _verdict(each), _criteria(each), _remedies(each), tag("details", assumed)
        sections.append(
            Section(str(number), f"Request {number}: {words.plant_words(each.der)}", joined(parts))
        )
    facts, versions = [counted(queue[0].samples, "sample")], queue[0].found.versions
    passing = sum(each.passes for each in queue)
    heading = (
        f"{passing:,} of {counted(len(queue), 'request')} pass on {queue[0].study.feeder.name}"
    )
    write_page(path, _KIND, heading, facts, [*sections, _signatures()], versions)


def _state(passes: bool) -> Html:
    return joined("Passes") if passes else tag("b", "Fails")


def _verdict(found: ConnectionRecord) -> Html:
    notes, findings = tuple(words.notes(found)), found.study.feeder.findings
    answer = Answer(words.verdict(found), (), (), (), notes, findings)
    plant = [f"{unit.name}, {all_settings(unit)}." for unit in found.der]
    plant[-1] += f" {running_words(found.plan.output)}."
    return answer_markup(answer, joined(tag("p", each) for each in (*plant, *words.details(found))))


def _criteria(found: ConnectionRecord) -> Html:
    rows = [
        (
            CRITERION_WORDS[name := str(row.Index)].capitalize(),
            _state(row.passes) if row.counted else "Not counted",
            row.corner.capitalize(),
            "" if found.found.is_oversized else estimate(row),
            criterion_value(name, row.worst),
            criterion_value(name, row.limit),
            words.place_words(found, name, row.place),
        )
        for row in found.criteria().query("place != ''").itertuples()
    ]
    headings = (
        "Criterion",
        "Verdict",
        "Fails at the corner",
        "Risk, 95% interval",
        "Worst",
        "Limit",
        "Place",
    )
    return table("Criteria", headings, rows, words=(1, 2, 6))


def _remedies(found: ConnectionRecord) -> Html:
    rows = [
        (
            words.remedy_words(found, row),
            _state(row.passes),
            CRITERION_WORDS.get(row.criterion, "none"),
            estimate(row),
            words.curtailment_words(row),
        )
        for row in found.remedies().itertuples()
    ]
    headings = "Remedy", "Verdict", "Likeliest failure", "Its risk", "Curtails"
    return joined(table("Remedies", headings, rows, words=(1, 2, 4)) if rows else None)


def _signatures() -> Section:
    blanks = dict.fromkeys(("Decision", "Studied by", "Checked by", "Date"), "\N{NO-BREAK SPACE}")
    return Section("Sign-off", "Sign-off", assumption_list(blanks))
