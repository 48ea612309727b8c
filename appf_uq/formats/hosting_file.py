"""A whole hosting capacity in one NumPy archive: its study, its options and every trial."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from appf_uq.base.codec import Codec
from appf_uq.base.storage import Arrays, Format, Schema, part, prefixed
from appf_uq.formats import study_state, tried_plans
from appf_uq.formats.hosting_migration import findings_of_version_1, unjudging_fixes
from appf_uq.grid.adding.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.added_der.criteria import CRITERIA, OF_THE_LIMITS
from appf_uq.questions.hosting.map_buses import MapBuses
from appf_uq.questions.hosting.plan import HostingOptions, HostingPlan
from appf_uq.questions.hosting.record import Findings, HostingRecord
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube
from appf_uq.samplers.laws.law_tables import from_table, to_table

FORMAT = Format("appf-uq hosting result", 3)
_OPTIONS = Schema(
    HostingOptions,
    "der risk placements max_penetration customers buses exclude match_load sizes output kind "
    "map_samples map_max_kw criteria voltage_step_pu regulator_step_bands fixes",
)
_MAP = Schema(MapBuses, "solved represented screened in_full")
_FINDINGS = Schema(Findings, "statuses seconds versions")
_TRIED = Codec(tried_plans.SCHEMAS)
_ARRAYS = ("placements", "services", "service_risks", "by_bus")


def encode(result: HostingRecord) -> tuple[dict[str, Any], Arrays]:
    plan, found, output = result.plan, result.found, result.plan.output
    # What a default stood for is stored, since a later version may choose otherwise.
    options = _OPTIONS.encode(plan.given) | {
        "der": plan.template.to_dict(),
        "match_load": plan.match_load,
        "sizes": to_table(plan.sizes),
        "output": output.key or (to_table(output.law) if output.law else 1.0),
        "kind": plan.kind,
        "map_max_kw": plan.map_max_kw,
        "criteria": plan.gauges.criteria.counted,
    }
    header = {
        "options": options,
        "map": _MAP.encode(plan.map_buses),
        "found": _FINDINGS.encode(found),
        "fixes": _TRIED.encode(found.fixes),
        "plans": _TRIED.encode(found.plans),
        "earlier": {name: table.to_dict("tight") for name, table in found.earlier.items()},
    }
    state = study_state.encode(plan.study, Plan(plan.placements, LatinHypercube(), plan.seed), {})
    arrays = {name: getattr(found, name) for name in _ARRAYS}
    return header, arrays | prefixed("study", state)


def decode(
    kind: type[FeederModel], header: dict[str, Any], arrays: Arrays
) -> tuple[HostingPlan, Findings]:
    study, draws, _ = study_state.decode(kind, part(arrays, "study"))
    options = header["options"]
    options["criteria"] = options["criteria"] or CRITERIA[:OF_THE_LIMITS]
    laws = {k: from_table(options[k]) for k in ("sizes", "output") if not _is_key(options[k])}
    der = DER.from_dict(options["der"])
    given = _OPTIONS.decode(options, **laws, der=der, map_buses=False, rng=draws.seed)
    plan = HostingPlan(study, given)
    plan.map_buses = _MAP.decode({name: _frozen(each) for name, each in header["map"].items()})
    if header["version"] == 1:
        return plan, findings_of_version_1(plan, header["found"], arrays)
    if header["version"] == 2:
        stages = [arrays["placements"], *part(arrays, "fix").values()]
        tried = {"fixes": unjudging_fixes(plan, stages)}
    else:
        tried = {name: _TRIED.decode(header[name]) for name in ("fixes", "plans")}
    return plan, _FINDINGS.decode(
        header["found"],
        **{name: arrays[name] for name in _ARRAYS},
        **tried,
        earlier={k: pd.DataFrame.from_dict(t, "tight") for k, t in header["earlier"].items()},
    )


def _is_key(value: Any) -> bool:
    return isinstance(value, str) or value == 1


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, Iterable) else value
