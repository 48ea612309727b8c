"""A whole hosting capacity in one NumPy archive: its study, its options and every trial."""

from collections.abc import Iterable
from typing import Any

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.base.storage import Format, Schema, part, prefixed
from appf_uq.formats import study_state
from appf_uq.grid.der import DER
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.hosting_criteria import ByCriterion
from appf_uq.planning.hosting_plan import HostingOptions, HostingPlan
from appf_uq.planning.hosting_record import Findings, HostingRecord
from appf_uq.planning.map_buses import MapBuses
from appf_uq.runs.plan import Plan
from appf_uq.samplers import LatinHypercube
from appf_uq.samplers.law_tables import from_table, to_table

FORMAT = Format("appf-uq hosting result", 1)
_OPTIONS = Schema(
    HostingOptions,
    "der risk placements levels max_penetration customers buses exclude match_load sizes output "
    "kind extra_levels all_levels map_samples map_max_kw criteria voltage_step_pu "
    "regulator_step_bands fixes",
)
_MAP = Schema(MapBuses, "solved represented screened in_full")
_FINDINGS = Schema(Findings, "levels at_level statuses seconds versions")


def save(result: HostingRecord, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one .npz file that :func:`load_result` reopens whole."""
    refuse_existing(path, overwrite)
    plan, found, output = result.plan, result.found, result.plan.output
    # What a default stood for is stored, since a later version may choose otherwise.
    options = _OPTIONS.encode(plan.given) | {
        "der": plan.template.to_dict(),
        "match_load": plan.match_load,
        "levels": plan.levels,
        "sizes": to_table(plan.sizes),
        "output": output.key or (to_table(output.law) if output.law else 1.0),
        "kind": plan.kind,
        "extra_levels": plan.extra_levels,
        "map_max_kw": plan.map_max_kw,
        "criteria": plan.by_criterion and plan.gauges.criteria.counted,
    }
    header = {
        "options": options,
        "map": _MAP.encode(plan.map_buses),
        "found": _FINDINGS.encode(found),
    }
    state = study_state.encode(plan.study, Plan(plan.placements, LatinHypercube(), plan.seed), {})
    stages = found.by_criterion.placements, *found.by_criterion.after_fixes
    arrays = {"trials": found.trials, "by_bus": found.by_bus, "buses": found.by_criterion.buses}
    arrays |= prefixed("stage", {str(k): trials for k, trials in enumerate(stages)})
    FORMAT.write_archive(path, header, arrays | prefixed("study", state))


def load(path: PathLike, kind: type[FeederModel]) -> tuple[HostingPlan, Findings]:
    header, arrays = FORMAT.read_archive(path)
    with FORMAT.reading(path):
        study, draws, _ = study_state.decode(kind, part(arrays, "study"))
        options, stages = header["options"], part(arrays, "stage")
        laws = {k: from_table(options[k]) for k in ("sizes", "output") if not _is_key(options[k])}
        der = DER.from_dict(options["der"])
        given = _OPTIONS.decode(options, **laws, der=der, map_buses=False, rng=draws.seed)
        plan = HostingPlan(study, given)
        plan.map_buses = _MAP.decode({name: _frozen(each) for name, each in header["map"].items()})
        first, *later = (stages[str(k)] for k in range(len(stages)))
        trials = {name: arrays[name] for name in ("trials", "by_bus")}
        by_criterion = ByCriterion(first, tuple(later), arrays["buses"])
        return plan, _FINDINGS.decode(header["found"], **trials, by_criterion=by_criterion)


def _is_key(value: Any) -> bool:
    return isinstance(value, str) or value == 1


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, Iterable) else value
