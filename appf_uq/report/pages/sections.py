"""A run's own sections. Those with a ``slot`` are completed by the script."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from appf_uq.base.page.markup import Html, joined, slot, table, tag
from appf_uq.base.words import counted
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.report.drawing.profile import own_bands
from appf_uq.report.pages import cause_sections, detail_sections
from appf_uq.report.pages.cause_sections import salib
from appf_uq.report.pages.violation_shares import violation_table
from appf_uq.report.words.figures import LIMIT_TITLES, estimate, failure_note
from appf_uq.surrogates import Sensitivity, Surrogate


def sections(
    result: ExplainedRun,
    surrogate: Surrogate | None,
    sensitivity: Sensitivity | None,
    cross_check: pd.DataFrame | None,
) -> list[tuple[str, str, Html | None]]:
    indices = partial(cause_sections.sensitivities, found=sensitivity)
    errors = partial(cause_sections.surrogate_error, surrogate=surrogate, checked=cross_check)
    outline: list[tuple[str, str, Callable[[ExplainedRun], Html | None]]] = [
        ("Violations", "Violations", _violations),
        ("Voltage", "Voltage along the feeder", _voltage),
        ("Limits", "Risk at other limits", _thresholds),
        ("Loading", "Loading of lines and transformers", _loading),
        ("Causes", "What drives the result", _causes),
        ("Sensitivity", "Sensitivity of the voltages", indices),
        ("Surrogate", "Error of the surrogate", errors),
        ("Cross-check", "Sobol indices beside SALib's", lambda _: salib(cross_check)),
        ("Controls", "Regulators and capacitors", detail_sections.controls),
        ("Power", "Power and losses", detail_sections.totals),
        ("Samples", "Worst and failed samples", detail_sections.samples),
    ]
    if result.failed_count == result.samples:
        outline = [row for row in outline if row[0] == "Samples"]
    return [(name, title, make(result)) for name, title, make in outline]


def _failures(result: ExplainedRun) -> Html | None:
    return failure_note(result.failed_count, result.samples)


def _violations(result: ExplainedRun) -> Html | None:
    if not result.study.criteria:
        return None
    risks = result.risks()
    kinds = {"any": "Any violation"}
    lead = "The base case has no violation, so any in a sample is new."
    if result.study.violates_already:
        kinds |= {"new": "New", "existing": "Existing", "worsened": "Existing and worsened"}
        lead = (
            "An existing violation is at a place that breaks the same limit in the base case. "
            "A new one is anywhere else. Under each risk is its 95% interval."
        )
    existing = {
        "all",
        *(each.name for each in result.study.criteria if each.existing.any()),
    }

    def cell(limit: str, kind: str) -> Html:
        if kind in ("existing", "worsened") and limit not in existing:
            return tag("small", "none in the base case")
        return estimate(risks.loc[limit, kind])

    rows = [
        [LIMIT_TITLES[limit], *(cell(limit, kind) for kind in kinds)]
        for limit in risks.index.unique("limit")
    ]
    return joined(
        tag("p.lead", lead),
        _failures(result),
        table("Risk by limit", ["Limit", *kinds.values()], rows) if len(kinds) > 1 else None,
        slot("violations"),
    )


def _voltage(result: ExplainedRun) -> Html:
    lead = "Lines join each node's median. Bands show how far its voltage ranges over the samples."
    if result.study.baseline.judged["line_to_line_pu"].any():
        lead += " Deltas are shown line to line, and four-wire sections phase to neutral."
    if result.feeder.is_balanced:
        lead += " Of a meshed network, only the shortest paths from the source are drawn."
    if result.effective_samples != result.samples:
        lead += " The samples are weighted, so the outer band reaches very unlikely values."
    return joined(tag("p.lead", lead), slot("envelope"))


def _thresholds(result: ExplainedRun) -> Html | None:
    lead = (
        "The chance that some place would break a limit if that limit were moved, with its 95% "
        "interval. Where a curve is steep, a small change of the limit changes the answer."
    )
    if result.study.violates_already:
        lead += " A curve called new leaves out the places that break this study's limit in the "
        lead += "base case."
    limits = result.limits
    if own_bands(result.study) is not None:
        lead += " This case's limits differ by bus, but a curve holds all places to one."
    elif limits.primary_band != (limits.low_pu, limits.high_pu):
        lead += " This study's limits differ by voltage class, but a curve holds all places to one."
    content = joined(tag("p.lead", lead), _failures(result), slot("curves"))
    return content if result.study.criteria else None


def _loading(result: ExplainedRun) -> Html | None:
    rated = result.study.baseline.judged["loading_pu"]
    if not len(rated):
        return None
    lead = "The current in the most loaded conductor, as a share of its normal rating."
    stand_in = "OpenDSS's default"
    if result.feeder.is_balanced:
        lead = "The current at the more loaded end, as a share of the case's rating."
        stand_in = "the total power of its loads and generators"
    if unrated := int(np.sum(~rated)):
        lead += (
            f" Unrated: {unrated:,} of {counted(len(rated), 'branch', 'branches')}. The circuit "
            f"gives them no rating, so they are shown against {stand_in} and never count "
            "as violations."
        )
    return joined(tag("p.lead", lead), _failures(result), slot("loading"))


def _causes(result: ExplainedRun) -> Html:
    return joined(violation_table(result), cause_sections.causes(result))
