"""The keys of ``summary.json`` and its like, the main figures of a result for scripts."""

from typing import Any

from appf_uq.base.result import records
from appf_uq.base.storage import Format, Schema
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.causes.violation_causes import ViolationCauses
from appf_uq.questions.connection.record import ConnectionRecord
from appf_uq.questions.hosting.record import Capacity, CapacityEstimate, HostingRecord
from appf_uq.questions.risk.definition import LIMITS
from appf_uq.questions.risk.run import risk_columns
from appf_uq.questions.series.record import SeriesRecord

RUN_FORMAT = Format("appf-uq summary", 1)
HOSTING_FORMAT = Format("appf-uq hosting capacity", 2)
CONNECTION_FORMAT = Format("appf-uq connection", 1)
QUEUE_FORMAT = Format("appf-uq connection queue", 1)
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
        "collapse": risk_columns(result.collapse()),
        "unserved_kw": result.unserved_kw,
        "by_class": records(result.by_class()),
        "risks": records(result.risks()),
        "worst_places": records(places),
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
        "service_capacity": (services := result.service_capacity) and CAPACITY.encode(services),
        "services": records(result.services()),
        "minimum": _EXTREME.encode(result.minimum),
        "maximum": _EXTREME.encode(result.maximum),
        "placements": result.plan.placements,
        "unsolved": result.unsolved,
        "violated_before": result.violated_before,
        "statuses": result.statuses,
        "seed": result.seed,
        "seconds": round(result.seconds, 3),
        "risk_curve": records(result.risk_curve()),
        "buses": records(result.buses()),
        "lowest": _bound(result.lowest),
        "by_criterion": records(result.by_criterion()),
        "fixes": records(result.fixes()),
        "plans": records(result.plans()),
        "by_bus": records(result.by_bus()),
        **{f"earlier_{name}": records(table) for name, table in result.earlier.items()},
        "assumptions": assumptions,
        "notes": notes,
    }


def _bound(row: Any) -> dict[str, Any]:
    return {"criterion": row.name} | row.to_dict()


def connection_summary(
    found: ConnectionRecord, verdict: str, assumptions: dict[str, str], notes: list[str]
) -> dict[str, Any]:
    return {
        **CONNECTION_FORMAT.header,
        "feeder": found.study.feeder.name,
        "findings": found.study.feeder.findings,
        "request": [unit.to_dict() for unit in found.der],
        "passes": found.passes,
        "oversized": found.found.is_oversized,
        "verdict": verdict,
        "risk": found.risk,
        "criteria": records(found.criteria()),
        "largest": _bound(found.largest),
        "remedies": records(found.remedies()),
        "samples": found.samples,
        "seed": found.seed,
        "seconds": round(found.seconds, 3),
        "assumptions": assumptions,
        "notes": notes,
        "versions": found.found.versions,
    }


def queue_summary(verdict: str, requests: list[dict[str, Any]]) -> dict[str, Any]:
    return {**QUEUE_FORMAT.header, "verdict": verdict, "requests": requests}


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
        "unserved_kw": result.unserved_kw,
        "failed_steps": result.failed_steps,
        "hunting_steps": result.hunting_steps,
        "seed": result.seed,
        "limits": LIMITS.encode(result.series.limits),
        "seconds": round(result.record.seconds, 3),
        "risk": risk_columns(result.risk()),
        "collapse": risk_columns(result.collapse()),
        "by_class": records(result.by_class()),
        "rules": records(result.rules()),
        "metrics": result.statistics().to_dict("index"),
        "worst_places": records(result.violations().head(_PLACES_LISTED)),
        "worst_steps": result.worst().to_dict("index"),
        "answer": _ANSWER.encode(answer),
        "assumptions": assumptions,
        "versions": result.record.versions,
    }
