"""A run on the page."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.base.page.markup import Html, joined, tag
from appf_uq.base.words import counted
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.fits.cross_check import unrefuted
from appf_uq.report.pages import blocks, cause_sections
from appf_uq.report.pages.blocks import Bar, Tile, risk_tile
from appf_uq.report.pages.page import Page, write
from appf_uq.report.pages.script_data import page_data
from appf_uq.report.pages.sections import sections
from appf_uq.report.words.answer import answer_to, worst_places
from appf_uq.report.words.assumptions import run_assumptions, violation_words
from appf_uq.report.words.classes import class_markup
from appf_uq.report.words.figures import LIMIT_TITLES, failure_note
from appf_uq.report.words.phrases import disagreement_words, limit_words, percent
from appf_uq.surrogates import Sensitivity, Surrogate


def write_report(
    result: ExplainedRun,
    path: PathLike,
    *,
    surrogate: Surrogate | None = None,
    sensitivity: Sensitivity | None = None,
    cross_check: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained page that works offline.

    ``surrogate``, from ``study.fit``, adds its error, and ``sensitivity`` adds its indices.
    ``cross_check``, from ``study.cross_check``, sets the surrogate's indices beside SALib's.
    """
    if sensitivity is not None and sensitivity.unexplained.any():  # else it is no surrogate's
        sampled = sensitivity.trusted & (sensitivity.unexplained == 0) & bool(sensitivity.runs)
        trusted = sampled | unrefuted(sensitivity.trusted, cross_check)
        sensitivity = replace(sensitivity, trusted=trusted)
    write(path, overwrite, lambda: _page(result, surrogate, sensitivity, cross_check))


def _page(
    result: ExplainedRun,
    surrogate: Surrogate | None,
    sensitivity: Sensitivity | None,
    cross_check: pd.DataFrame | None,
) -> Page:
    answer, failures = answer_to(result), failure_note(result.failed_count, result.samples)
    in_tiles = tuple(f"{title}:" for title in LIMIT_TITLES.values())
    further = [line for line in answer.details if not line.startswith(in_tiles)]
    return Page(
        kind="Probabilistic power flow",
        heading=f"Feeder {result.feeder.name}",
        facts=list(_facts(result)),
        feeder=result.feeder,
        tiles=list(_tiles(result)),
        headline=answer.headline,
        reasons=[
            blocks.titled(
                "Worst places of each limit", _places(result) or blocks.sentences(answer.places)
            ),
            cause_sections.main_causes(result),
        ],
        more=joined(
            class_markup(result.by_class()),
            tag("p.lead", f"A violation is {violation_words(result.study)}."),
            blocks.sentences(further),
            failures,
        ),
        caveats=answer.caveats,
        alert=disagreement_words(cross_check),
        map_note=failures
        and "Samples without a solution colour nothing, so the map may understate.",
        data=page_data(result, surrogate, sensitivity, cross_check),
        sections=sections(result, surrogate, sensitivity, cross_check),
        assumptions=run_assumptions(result),
        versions=result.record.versions,
    )


def _facts(result: ExplainedRun) -> Iterator[str]:
    yield counted(len(result.feeder.nodes), "node")
    yield counted(result.samples, "sample")
    yield counted(len(result.study.input_names), "uncertain input")
    if result.feeder.controls:
        yield f"controls {result.study.controls}"


def _tiles(result: ExplainedRun) -> Iterator[Tile]:
    if result.failed_count < result.samples and (result.study.criteria or result.failed_count):
        if result.study.violates_already:
            yield risk_tile("New or worsened", result.risk("new_or_worsened"))
        yield risk_tile("Any violation", result.risk())
        for name in result.study.checked_limits:
            yield risk_tile(LIMIT_TITLES[name], result.risk(limit=name))
    if result.failed_count:
        yield risk_tile("No solution", result.collapse())


def _places(result: ExplainedRun) -> Html:
    places = worst_places(result)
    return blocks.bars(
        Bar(
            joined(
                blocks.on_map(row.place),
                f", {limit_words(row.limit)}" + " (existing)" * (row.kind == "existing"),
            ),
            row.probability / (places["probability"].max() or 1),
            percent(row.probability),
        )
        for row in places.itertuples()
    )
