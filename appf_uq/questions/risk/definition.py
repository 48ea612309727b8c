"""What defines a run, as JSON and arrays: to make it again, and to know it by its fingerprint.

Fingerprints of stored checkpoints cover this text, so even the order of its keys must stay.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from appf_uq import samplers
from appf_uq.base.job import Job
from appf_uq.base.runner import Runner
from appf_uq.base.storage import Arrays, Schema, from_json, to_json
from appf_uq.grid.adding.der import DER
from appf_uq.grid.feeder import Feeder
from appf_uq.model.correlation import ByDistance, Correlation
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.limits import Limits
from appf_uq.model.readings.posterior import Posterior
from appf_uq.model.uptake import Uptake
from appf_uq.model.variations import Variation
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers.designs.stored import sampler_of, sampler_table
from appf_uq.samplers.laws.law_tables import from_table, to_table, without_atoms
from appf_uq.samplers.laws.warps import Pooled

AnyModel = TypeVar("AnyModel", bound=FeederModel)

LIMITS = Schema(
    Limits,
    "low_pu high_pu loading_pu unbalance_pu customers_only "
    "worsened_voltage_pu worsened_loading_pu worsened_unbalance_pu",
    optional="primary_low_pu primary_high_pu primary_above_kv low_from_case high_from_case "
    "en50160_allowances",
)
_PRECISION = Schema(samplers.Precision, "relative absolute")
_CORRELATION = Schema(Correlation, "value kind repair labels", optional="df")
_BY_DISTANCE = Schema(ByDistance, "length_km floor")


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
        **({"copula": _correlation_table(whole)} if (whole := study.correlation.copula) else {}),
        **({} if study.readings is None else {"readings": _readings_table(study)}),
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
    pairs = {(first, second): value for first, second, value in stored["correlation"]}
    study = kind(
        feeder,
        {key: variation_of(table) for key, table in stored["inputs"].items()},
        limits=LIMITS.decode(stored["limits"]),
        correlation=_correlation_of(stored.get("copula")) or pairs,
        start=stored["start"],
        readings=stored.get("readings", {}).get("table"),
        **stored["options"],
    )
    if law := stored.get("readings", {}).get("law"):
        study.inputs = Posterior.restored(study, study.metered(), law)
    plan = stored["plan"]
    precision = plan["precision"] and _PRECISION.decode(plan["precision"])
    return study, Plan(plan["samples"], sampler_of(plan["sampler"]), plan["rng"], precision)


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


def runner_for(
    job: Job, study: FeederModel, plan: Plan, planned: int, threads: int | None, purpose: Any = None
) -> Runner:
    """``purpose`` is all else that a question depends on, as JSON values and arrays."""
    return job.runner(planned, threads, plan.seed, partial(fingerprint, study, plan, purpose))


@contextmanager
def adaptive(
    job: Job, study: AnyModel, rng: Any, guess: int, purpose: Any
) -> Iterator[tuple[AnyModel, np.random.Generator]]:
    """For a method that chooses its samples as it goes, about ``guess`` of them.

    It gets a copy of the study whose readings belong to the job, and its random numbers.
    """
    seed = job.seed(rng) if job.checkpoint else 0
    with runner_for(job, study, Plan(1, samplers.SRS(), seed), guess, None, purpose) as runner:
        yield (
            study.under(job.threads, runner),
            np.random.default_rng(seed if job.checkpoint else rng),
        )
        runner.finish()


def _readings_table(study: FeederModel) -> dict[str, Any]:
    assert study.readings is not None
    law = study.inputs.stored() if isinstance(study.inputs, Posterior) else None
    return {"table": study.readings.fillna(0).to_dict("list"), "law": law}


def variation_table(variation: Variation | Uptake) -> dict[str, Any]:
    if isinstance(variation, Uptake):
        return {
            "der": variation.der.to_dict(),
            "customers": variation.customers,
            "share": to_table(variation.share),
            "match_load": variation.match_load,
            **({"exclude": variation.exclude} if variation.exclude else {}),
        }
    laws = variation.distribution
    return {
        "patterns": variation.patterns,
        "distribution": (
            [[name, to_table(law)] for name, law in laws.items()]
            if isinstance(laws, dict)
            else to_table(laws)
        ),
        "each": variation.each,
        "correlation": _correlation_table(variation.correlation),
    }


def variation_of(table: Mapping[str, Any]) -> Variation | Uptake:
    if "der" in table:
        der, share = DER.from_dict(table["der"]), from_table(table["share"])
        return Uptake(
            der, table["customers"], share, table["match_load"], tuple(table.get("exclude", ()))
        )
    fields, given = table["correlation"], table["distribution"]
    law = {k: from_table(t) for k, t in given} if isinstance(given, list) else from_table(given)
    correlation = _correlation_of(fields)
    return Variation(tuple(table["patterns"]), law, table["each"], correlation, stored=True)


def _correlation_table(correlation: Correlation | ByDistance | None) -> dict[str, Any] | None:
    if not isinstance(correlation, Correlation):
        return None if correlation is None else _BY_DISTANCE.encode(correlation)
    return _CORRELATION.encode(correlation) | (correlation.warp.table() if correlation.warp else {})


def _correlation_of(table: dict[str, Any] | None) -> Correlation | ByDistance | None:
    if table is None or "length_km" in table:
        return None if table is None else _BY_DISTANCE.decode(table)
    return _CORRELATION.decode(table, warp=Pooled(table["pool"]) if "pool" in table else None)
