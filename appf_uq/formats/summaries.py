"""The keys of ``summary.json`` and its like, the main figures of a result for scripts."""

from typing import Any

from appf_uq.analyses.explanation import ExplainedRun
from appf_uq.analyses.violation_causes import ViolationCauses
from appf_uq.base.storage import Format, Schema
from appf_uq.planning.hosting_record import Capacity, CapacityEstimate, HostingRecord
from appf_uq.runs.definition import LIMITS
from appf_uq.runs.run import risk_columns
from appf_uq.series.record import SeriesRecord

RUN_FORMAT = Format("appf-uq summary", 1)
HOSTING_FORMAT = Format("appf-uq hosting capacity", 1)
SERIES_FORMAT = Format("appf-uq time series", 1)
CAPACITY = Schema(CapacityEstimate, "penetration kw limit place ci_low ci_high")
_EXTREME = Schema(Capacity, "penetration kw limit place")
_ANSWER: Schema[Any] = Schema(dict, "headline details places causes caveats")
_PLACES_LISTED = 10


def run_summary(result: ExplainedRun, answer: Any, assumptions: dict[str, str]) -> dict[str, Any]:
    causes, starts = result.explanation().causes, result.explanation().start_dependence
    moves = result.would_move()
    places = result.violations(details=True).head(_PLACES_LISTED)
    return {
        **RUN_FORMAT.header,
        "feeder": result.feeder.name,
        "findings": result.feeder.findings,
        "samples": result.samples,
        "failed": result.failed_count,
        "statuses": result.statuses,
        "seed": result.seed,
        "sampler": result.record.sampler,
        "controls": result.study.controls,
        "limits": LIMITS.encode(result.limits),
        "seconds": round(result.record.seconds, 3),
        "risk": risk_columns(result.risk()),
        "risks": result.risks().reset_index().to_dict("records"),
        "worst_places": places.reset_index().to_dict("records"),
        "totals": result.statistics("totals").to_dict("index"),
        "reverse_flow": risk_columns(result.reverse_flow()),
        "would_move": moves and risk_columns(moves),
        "violation_causes": causes and causes.violations and _violation_causes(causes.violations),
        "causes": causes and causes.by_limit.to_dict("index"),
        "start_dependence": None if starts is None else starts.to_dict("index"),
        "answer": _ANSWER.encode(answer),
        "assumptions": assumptions,
        "versions": result.record.versions,
    }


def _violation_causes(found: ViolationCauses) -> list[dict[str, Any]]:
    tables = {"shares": found.shares, "ci_low": found.low, "ci_high": found.high}
    return [
        event | {name: table.iloc[row].to_dict() for name, table in tables.items()}
        for row, event in enumerate(found.events.reset_index().to_dict("records"))
    ]


def hosting_summary(
    result: HostingRecord, assumptions: dict[str, str], notes: list[str]
) -> dict[str, Any]:
    return {
        **HOSTING_FORMAT.header,
        "feeder": result.study.feeder.name,
        "findings": result.study.feeder.findings,
        "risk": result.risk,
        "kind": result.plan.kind,
        "demand_kw": result.demand_kw,
        "capacity": CAPACITY.encode(result.capacity),
        "minimum": _EXTREME.encode(result.minimum),
        "maximum": _EXTREME.encode(result.maximum),
        "placements": result.plan.placements,
        "unsolved": result.unsolved,
        "violated_before": result.violated_before,
        "recovered": result.recovered,
        "statuses": result.statuses,
        "seed": result.seed,
        "seconds": round(result.seconds, 3),
        "risk_curve": result.risk_curve().reset_index().to_dict("records"),
        "buses": result.buses().reset_index().to_dict("records"),
        "assumptions": assumptions,
        "notes": notes,
    }


def series_summary(
    result: SeriesRecord, answer: Any, assumptions: dict[str, str]
) -> dict[str, Any]:
    return {
        **SERIES_FORMAT.header,
        "feeder": result.feeder.name,
        "findings": result.feeder.findings,
        "scenarios": result.samples,
        "steps": result.series.steps,
        "step_minutes": result.series.step_minutes,
        "failed_steps": result.failed_steps,
        "seed": result.seed,
        "limits": LIMITS.encode(result.series.limits),
        "seconds": round(result.record.seconds, 3),
        "risk": risk_columns(result.risk()),
        "rules": result.rules().reset_index().to_dict("records"),
        "metrics": result.statistics().to_dict("index"),
        "worst_places": result.violations().head(_PLACES_LISTED).reset_index().to_dict("records"),
        "worst_steps": result.worst().to_dict("index"),
        "answer": _ANSWER.encode(answer),
        "assumptions": assumptions,
        "versions": result.record.versions,
    }
