"""A request to connect, or a queue of them, in one archive: the study, and every outcome."""

from collections.abc import Sequence
from typing import Any

from appf_uq.base.codec import Codec, Converter
from appf_uq.base.storage import Arrays, Format, Schema, part, prefixed
from appf_uq.formats import study_state, tried_plans
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.connection.plan import ConnectionOptions, ConnectionPlan
from appf_uq.questions.connection.record import ConnectionFindings, ConnectionRecord
from appf_uq.questions.risk.plan import Plan
from appf_uq.samplers import LatinHypercube, Marginal
from appf_uq.samplers.laws.law_tables import from_table, to_table

FORMAT = Format("appf-uq connection result", 1)
_CODEC = Codec(
    {
        **tried_plans.SCHEMAS,
        "Law": Converter(Marginal, to_table, from_table),
        "Options": Schema(
            ConnectionOptions,
            "output samples risk criteria voltage_step_pu regulator_step_bands kind remedies rng",
        ),
        "Findings": Schema(
            ConnectionFindings, "trials outcomes limit_kw is_oversized seconds versions remedies"
        ),
    }
)


def encode(judged: Sequence[ConnectionRecord], *, is_queue: bool) -> tuple[dict[str, Any], Arrays]:
    plan = judged[0].plan
    # What a default stood for is stored, since a later version may choose otherwise.
    criteria = dict(vars(plan.gauges.criteria))
    options = ConnectionOptions(
        output=plan.output.key or plan.output.law or 1.0,
        samples=plan.samples,
        risk=plan.risk,
        criteria=criteria.pop("counted"),
        remedies=plan.tries_remedies,
        rng=plan.seed,
        **criteria,
    )
    requests = [(each.der, each.plan.accepted, each.found) for each in judged]
    state = study_state.encode(plan.study, Plan(plan.samples, LatinHypercube(), plan.seed), {})
    header = {"is_queue": is_queue, "content": _CODEC.encode([options, requests])}
    return header, prefixed("study", state)


def decode(
    kind: type[FeederModel], header: dict[str, Any], arrays: Arrays
) -> list[tuple[ConnectionPlan, ConnectionFindings]]:
    study = study_state.decode(kind, part(arrays, "study"))[0]
    options, requests = _CODEC.decode(header["content"])
    return [
        (ConnectionPlan(study, units, options, accepted), found)
        for units, accepted, found in requests
    ]
