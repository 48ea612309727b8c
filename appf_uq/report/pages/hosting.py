"""The report of a hosting capacity."""

import pandas as pd

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.words import counted
from appf_uq.questions.hosting.record import HostingRecord
from appf_uq.report.drawing import hosting_figures
from appf_uq.report.pages.frame import Section, answer_markup, assumption_list, picture, write_page
from appf_uq.report.pages.markup import Html, joined, table, tag
from appf_uq.report.words import hosting as words
from appf_uq.report.words.answer import Answer
from appf_uq.report.words.criteria import CRITERION_WORDS, der_words, kw_range
from appf_uq.report.words.phrases import percent, rounded

_HEADINGS = "Capacity (kW)", "95% interval", "Criterion", "Place"
_SERVICES_SHOWN = 25


def write_hosting_report(result: HostingRecord, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one self-contained HTML page."""
    refuse_existing(path, overwrite)
    feeder, plan = result.study.feeder, result.plan
    answer = Answer(words.lead(result), (), (), (), tuple(words.notes(result)), feeder.findings)
    details = joined(tag("p", each) for each in words.details(result))
    sections = [Section("Answer", "The answer", answer_markup(answer, details))]
    sections.append(Section("Criteria", "By criterion", _criteria(result)))
    if len(services := result.services()):
        sections.append(Section("Services", "Services at that capacity", _services(services)))
    if len(fixes := result.fixes()) > 1:
        lead = tag("p.lead", words.FIX_RULE)
        sections.append(Section("Fixes", "After each fix", joined(lead, _sizes("Fixes", fixes))))
    curve = picture(hosting_figures.risk_figure(result), "The risk against the penetration")
    sections.append(Section("Risk", "The risk of each criterion", curve))
    if plan.map_buses.solved:
        sections.append(Section("Map", "One plant at one bus", _map(result)))
    assumed = assumption_list(words.assumptions(result))
    sections.append(Section("Assumptions", "Assumptions", assumed))
    facts = [counted(len(feeder.nodes), "node"), counted(plan.placements, "placement")]
    size = words.size_words(result.capacity).replace("more", "More")
    heading = f"{size} of {der_words(plan.template)} on {feeder.name}"
    write_page(path, "Hosting capacity", heading, facts, sections, result.found.versions)


def _criteria(result: HostingRecord) -> Html:
    rows = [
        (
            CRITERION_WORDS[str(row.Index)].capitalize() + " (not counted)" * (not row.counted),
            "over " * (not row.reached) + rounded(row.capacity_kw),
            kw_range(row.ci_low_kw, row.ci_high_kw),
            row.place,
        )
        for row in words.applying(result).itertuples()
    ]
    return table("By criterion", ("Criterion", *_HEADINGS[:2], "Place"), rows, words=(3,))


def _services(services: pd.DataFrame) -> Html:
    rows = [
        (place, CRITERION_WORDS[name], percent(risk))
        for (place, name), risk in services["probability"].head(_SERVICES_SHOWN).items()
    ]
    lead = (
        "These do not bound the capacity, since each can be replaced alone. The likeliest "
        f"{len(rows):,} of {len(services):,} are listed, and services.csv has all."
    )
    return joined(
        tag("p.lead", lead), table("Services", ("Place", "Criterion", "Risk"), rows, words=(1,))
    )


def _sizes(first: str, sizes: pd.DataFrame) -> Html:
    rows = [
        (
            str(row.Index),
            "over " * (not row.place) + rounded(row.capacity_kw),
            kw_range(row.ci_low_kw, row.ci_high_kw),
            CRITERION_WORDS.get(row.criterion, row.criterion) if row.place else "",
            row.place,
        )
        for row in sizes.itertuples()
    ]
    return table(first, (first, *_HEADINGS), rows, words=(3, 4))


def _map(result: HostingRecord) -> Html:
    buses = result.buses().rename(columns={"limit": "criterion"})
    listed = tag("summary", f"All {counted(len(buses), 'bus', 'buses')}"), _sizes("Bus", buses)
    return joined(
        (tag("p", each) for each in words.buses(result)),
        picture(hosting_figures.map_figure(result), "The feeder, coloured by capacity"),
        tag("details", listed),
    )
