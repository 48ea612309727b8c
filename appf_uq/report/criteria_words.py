"""The criteria for added DER, in plain words."""

from collections.abc import Iterator

from appf_uq.base.words import counted
from appf_uq.grid.der import DER, PV, Battery
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.criteria import Criteria
from appf_uq.planning.sites import Output
from appf_uq.report.assumptions import (
    balance_words,
    controls_words,
    input_words,
    law_words,
    margin_words,
    transformer_words,
    watch_words,
)
from appf_uq.report.phrases import value_words

CRITERION_WORDS = {
    "overvoltage": "overvoltage",
    "undervoltage": "undervoltage",
    "thermal": "overload",
    "unbalance": "unbalance",
    "locked_overvoltage": "overvoltage before the controls move",
    "voltage_step": "voltage step",
    "regulator_step": "step at a regulator",
    "reverse_flow": "reverse flow",
}
CROWDED = (
    "Places sit at a limit already, so the least change takes one across. The kind 'significant' "
    "passes over such changes."
)
_DER_WORDS = {"pv": "PV", "wind": "wind power", "ev": "EV charging"}


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def kw_range(low_kw: float, high_kw: float) -> str:
    if high_kw < float("inf"):
        return f"{rounded(low_kw)} to {rounded(high_kw)} kW"
    return f"{rounded(low_kw)} kW or more"


def der_words(template: DER) -> str:
    if isinstance(template, Battery):
        return "battery charging" if template.kw < 0 else "battery discharge"
    return _DER_WORDS[template.kind]


def setting_words(unit: DER) -> str:
    features = [f"power factor {unit.power_factor:g}"]
    if isinstance(unit, PV):
        if curve := unit.volt_var:
            features = [f"volt-var {curve}" if isinstance(curve, str) else "volt-var"]
        features += ["volt-watt"] * bool(unit.volt_watt)
    return " and ".join(features)


def running_words(output: Output) -> str:
    if output.key is not None:
        return f"The output follows the input {output.key}"
    if output.law is not None:
        return f"The output is one share of the rating for all ({law_words(output.law)})"
    return "All run at their rating"


def bound_words(criterion: str, place: str) -> str:
    if place == "no solution":
        return "the loss of a solution"
    return f"{CRITERION_WORDS[criterion]} at {place}"


def criterion_value(criterion: str, value: float) -> str:
    if criterion == "voltage_step":
        return f"{100 * value:.2f}%"
    if criterion == "regulator_step":
        return f"{value:.2f} V"
    if criterion == "reverse_flow":
        return f"{rounded(abs(value))} kW {'back' if value >= 0 else 'forward'}"
    return value_words(criterion, value)


def judging_assumptions(study: FeederModel, criteria: Criteria) -> dict[str, str]:
    margins = margin_words(study)
    new = "It is new if the same sample without the added DER has none at that place."
    rule = {
        "new": f"{new} Others never count, however much worse they get.",
        "new_or_worsened": f"{new} Another counts once the DER has worsened it by {margins}.",
        "significant": f"It counts once the added DER has moved that place by {margins}.",
    }
    words = {f"Input {key}": input_words(study, key) for key in study.groups}
    counted_here = [
        name
        for name in criteria.counted
        if not study.feeder.is_balanced or name not in ("unbalance", "regulator_step")
    ]
    reading = f", and what a regulator reads by {criteria.regulator_step_bands:g} of its band"
    return words | {
        "Violation": f"{study.limits}. {rule[criteria.kind]}",
        "Criteria": (
            f"These count: {', '.join(map(CRITERION_WORDS.__getitem__, counted_here))}. When "
            "the added DER comes on or trips with the controls held, a voltage may step by "
            f"{100 * criteria.voltage_step_pu:g}%{reading * (not study.feeder.is_balanced)}."
        ),
        "Controls": controls_words(study),
    }


def unjudged_notes(study: FeederModel) -> Iterator[str]:
    rated = study.baseline.judged["loading_pu"]
    if study.limits.loading_pu is not None and not rated.all():
        yield (
            f"Not judged, for lack of a real rating: {int((~rated).sum()):,} of "
            f"{counted(len(rated), 'branch', 'branches')}."
        )
    yield from filter(
        None, [watch_words(study), transformer_words(study), balance_words(study.feeder)]
    )
