"""What defines a run, as JSON and arrays: to make it again, and to know it by its fingerprint.

Fingerprints of stored checkpoints cover this text, so even the order of its keys must stay.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from appf_uq import samplers
from appf_uq.base.storage import Arrays, Schema, from_json, to_json
from appf_uq.grid.der import DER
from appf_uq.grid.feeder import Feeder
from appf_uq.model.correlation import ByDistance, Correlation
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.limits import Limits
from appf_uq.model.uptake import Uptake
from appf_uq.model.variations import Variation
from appf_uq.runs.plan import Plan
from appf_uq.samplers.law_tables import from_table, to_table, without_atoms

AnyModel = TypeVar("AnyModel", bound=FeederModel)

LIMITS = Schema(
    Limits,
    "low_pu high_pu loading_pu unbalance_pu customers_only "
    "worsened_voltage_pu worsened_loading_pu worsened_unbalance_pu",
    optional="primary_low_pu primary_high_pu primary_above_kv low_from_case high_from_case "
    "en50160_allowances",
)
_PRECISION = Schema(samplers.Precision, "relative absolute")
_CORRELATION = Schema(Correlation, "value kind repair labels")
_BY_DISTANCE = Schema(ByDistance, "length_km floor")
_SHIFT_MIXTURE = Schema(samplers.ShiftMixture, "centres shares defensive")
_SAMPLERS: dict[str, Schema[Any]] = {
    "srs": Schema(samplers.SRS, ""),
    "lhs": Schema(samplers.LatinHypercube, "replicates stratify"),
    "sobol": Schema(samplers.Sobol, "replicates"),
    "lss": Schema(samplers.LatinSupercube, "replicates"),
}


def encode(study: FeederModel, plan: Plan) -> dict[str, Any]:
    # A user's own full solver is code. Any other solves the same equations.
    options = {k: v for k, v in study.options.items() if k != "threads" and not callable(v)}
    options |= {
        "solver": study.flow.solver,
        "controls": study.controls,
        "tol_pu": study.flow.tol_pu,
    }
    return {
        "inputs": {key: variation_table(each) for key, each in study.variations.items()},
        "correlation": [[*pair, value] for pair, value in study.correlation.items()],
        "limits": LIMITS.encode(study.limits),
        "start": study.start,
        "options": dict(sorted(options.items())),
        "plan": {
            "samples": plan.samples,
            "sampler": sampler_table(plan.sampler),
            "rng": plan.seed,
            "precision": plan.precision and _PRECISION.encode(plan.precision),
        },
    }


def decode(
    kind: type[AnyModel], feeder: Feeder, text: str, arrays: Arrays
) -> tuple[AnyModel, Plan]:
    stored = from_json(text, arrays)
    study = kind(
        feeder,
        {key: _variation(table) for key, table in stored["inputs"].items()},
        limits=LIMITS.decode(stored["limits"]),
        correlation={(first, second): value for first, second, value in stored["correlation"]},
        start=stored["start"],
        **stored["options"],
    )
    plan = stored["plan"]
    precision = plan["precision"] and _PRECISION.decode(plan["precision"])
    return study, Plan(plan["samples"], _sampler(plan["sampler"]), plan["rng"], precision)


def fingerprint(study: FeederModel, plan: Plan, purpose: Any = None) -> str:
    """Equal for jobs that draw the same samples and judge them alike."""
    content = encode(study, plan) | ({"purpose": purpose} if purpose else {})
    content["limits"].pop("en50160_allowances", None)  # A series states its own rules.
    text, arrays = to_json(without_atoms(content))
    topology = study.feeder.topology
    if len(topology.pairs) > len(topology.ungrounded_pairs):  # Version 1 judged these to earth.
        text += " ".join(topology.pair_names)
    if study.feeder.head:
        text += repr(study.feeder.head)
    digest = hashlib.sha256((study.extended.script + text).encode(errors="backslashreplace"))
    for array in (*arrays.values(), plan.design(study.inputs).draws(0, 1).x.astype(np.float16)):
        digest.update(array.astype(np.float32).tobytes())
    return digest.hexdigest()


def variation_table(variation: Variation | Uptake) -> dict[str, Any]:
    if isinstance(variation, Uptake):
        return {
            "der": variation.der.to_dict(),
            "customers": variation.customers,
            "share": to_table(variation.share),
            "match_load": variation.match_load,
            **({"exclude": variation.exclude} if variation.exclude else {}),
        }
    schema: Any = _BY_DISTANCE if isinstance(variation.correlation, ByDistance) else _CORRELATION
    laws = variation.distribution
    return {
        "patterns": variation.patterns,
        "distribution": (
            [[name, to_table(law)] for name, law in laws.items()]
            if isinstance(laws, dict)
            else to_table(laws)
        ),
        "each": variation.each,
        "correlation": variation.correlation and schema.encode(variation.correlation),
    }


def _variation(table: Mapping[str, Any]) -> Variation | Uptake:
    if "der" in table:
        der, share = DER.from_dict(table["der"]), from_table(table["share"])
        return Uptake(
            der, table["customers"], share, table["match_load"], tuple(table.get("exclude", ()))
        )
    fields, given = table["correlation"], table["distribution"]
    law = {k: from_table(t) for k, t in given} if isinstance(given, list) else from_table(given)
    schema: Any = _BY_DISTANCE if fields and "length_km" in fields else _CORRELATION
    correlation = fields and schema.decode(fields)
    return Variation(tuple(table["patterns"]), law, table["each"], correlation, stored=True)


def sampler_table(sampler: Any) -> dict[str, Any]:
    for name, schema in _SAMPLERS.items():
        if type(sampler) is schema.kind:
            return {"type": name, **schema.encode(sampler)}
    if type(sampler) is not samplers.ImportanceSampling:
        return {"type": "own", "name": getattr(sampler, "name", type(sampler).__name__)}
    if isinstance(proposal := sampler.proposal, samplers.ShiftMixture):
        return {"type": "shift", **_SHIFT_MIXTURE.encode(proposal)}
    laws = {name: to_table(samplers.as_marginal(law)) for name, law in proposal.items()}
    return {"type": "proposal", "laws": laws}


def _sampler(table: Mapping[str, Any]) -> Any:
    match table["type"]:
        case "own":
            return _UnstoredSampler(table["name"])
        case "shift":
            return samplers.ImportanceSampling(_SHIFT_MIXTURE.decode(table))
        case "proposal":
            laws = {name: from_table(law) for name, law in table["laws"].items()}
            return samplers.ImportanceSampling(laws)
    return _SAMPLERS[table["type"]].decode(table)


@dataclass(frozen=True)
class _UnstoredSampler:
    name: str

    def design(self, *args: Any, **options: Any) -> Any:
        raise ValueError(
            f"This run used its own sampler, {self.name}, and a file holds no code. "
            "Pass that sampler to result.study.run(...) to draw the samples again."
        )
