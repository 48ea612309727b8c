"""The criteria for added DER, in plain words."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from appf_uq.base.words import counted
from appf_uq.grid.adding.der import DER, PV, VOLT_WATT, Battery, EVCharger, Wind
from appf_uq.grid.head import head_name
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.added_der.criteria import CRITERIA, Criteria, Gauges
from appf_uq.questions.added_der.crossings import COLLAPSE
from appf_uq.questions.added_der.points import IMPORT, Way
from appf_uq.questions.added_der.sites import Output
from appf_uq.questions.connection.record import rated_kva
from appf_uq.report.words.assumptions import (
    balance_words,
    controls_words,
    idle_battery_words,
    input_words,
    law_words,
    margin_words,
    transformer_words,
    watch_words,
)
from appf_uq.report.words.phrases import cost_words, rounded, value_words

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
_DER_WORDS = {"pv": "PV", "wind": "wind power", "ev": "EV charging", "battery": "storage"}


def kw_range(low_kw: float, high_kw: float) -> str:
    if high_kw < float("inf"):
        return f"{rounded(low_kw)} to {rounded(high_kw)} kW"
    return f"{rounded(low_kw)} kW or more"


def der_words(template: DER) -> str:
    return _DER_WORDS[template.kind]


def setting_words(unit: DER) -> str:
    features = [f"power factor {unit.power_factor:g}"]
    if isinstance(unit, PV):
        if curve := unit.volt_var:
            features = [f"volt-var {_curve_words(curve)}"]
        if curve := unit.volt_watt:
            features += [f"volt-watt {_curve_words(VOLT_WATT if curve is True else curve)}"]
    return " and ".join(features)


def all_settings(unit: DER) -> str:
    """Everything about a plant that its verdict rests on."""
    words = [f"{abs(unit.kw):,.6g} kW", f"{rated_kva(unit):,.6g} kVA", setting_words(unit)]
    if unit.power_factor != 1:
        with_watts = (unit.power_factor > 0) != isinstance(unit, EVCharger)
        words[-1] += f" ({'gives' if with_watts else 'absorbs'} vars)" * (
            not getattr(unit, "volt_var", None)
        )
    if isinstance(unit, PV):
        words += ["no volt-var"] * (not unit.volt_var) + ["no volt-watt"] * (not unit.volt_watt)
        words += [f"{unit.priority} priority", f"irradiance {unit.irradiance:g}"]
        words += [f"cut-in at {100 * unit.cut_in:g}% of its kVA"]
    if isinstance(unit, Battery):
        words += [f"{unit.kwh:,.6g} kWh"] if unit.kwh else []
        words += ["charging and discharging"]
    if isinstance(unit, Wind):
        words += [f"power curve {_curve_words(unit.power_curve)}"]
        words += [f"wind of {unit.speed_m_s:g} m/s"] if unit.speed_m_s is not None else []
    place = f"behind the meter of {unit.customer}" if unit.customer else f"at bus {unit.bus}"
    connection = f", in {unit.connection}" if unit.connection else ""
    return f"{der_words(unit)} {place}{connection}: {', '.join(words)}"


def _curve_words(curve: Any) -> str:
    if isinstance(curve, str):
        return curve
    return "through " + " ".join(f"({x:.4g}, {y:.4g})" for x, y in curve)


def running_words(output: Output) -> str:
    if output.key is not None:
        return f"The output follows the input {output.key}"
    if output.law is not None:
        return f"The output is one share of the rating for all ({law_words(output.law)})"
    return "All run at their rating"


def bound_words(criterion: str, place: str | None) -> str:
    if COLLAPSE in (criterion, place):
        return "a collapse"
    return f"{CRITERION_WORDS[criterion]} at {place}"


def criterion_value(criterion: str, value: float) -> str:
    if criterion == "voltage_step":
        return f"{100 * value:.2f}%"
    if criterion == "regulator_step":
        return f"{value:.2f} V"
    if criterion == "reverse_flow":
        return f"{rounded(abs(value))} kW {'back' if value >= 0 else 'forward'}"
    return value_words(criterion, value)


def judging_assumptions(
    study: FeederModel, criteria: Criteria, ways: Sequence[Way]
) -> dict[str, str]:
    margins = margin_words(study)
    new = "It is new if the same sample without the added DER has none at that place."
    rule = {
        "new": f"{new} Others never count, however much worse they get.",
        "new_or_worsened": f"{new} Another counts once the DER has worsened it by {margins}.",
        "significant": f"It counts once the added DER has moved that place by {margins}.",
    }
    words = {f"Input {key}": input_words(study, key) for key in study.groups}
    if idle := idle_battery_words(study.extended):
        words["Existing batteries"] = idle
    if IMPORT in ways and any(
        name.startswith("pvsystem.") for name in study.extended.devices.names
    ):
        words["Existing PV"] = (
            "While the added DER draw power it is dark, unless an input varies it."
        )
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


def unjudged_words(
    study: FeederModel,
    gauges: Gauges,
    failing: Collection[str] = (),
    unrated: str = "",
    excused: Sequence[str] = (),
) -> str:
    """What ends a verdict's own sentence. ``failing`` criteria would not pass if they counted."""
    rated, limits, unjudged = study.baseline.judged["loading_pu"], study.limits, []
    if limits.loading_pu is not None and not rated.all():
        branches = f"{int((~rated).sum()):,} of {counted(len(rated), 'branch', 'branches')}"
        unjudged.append(f"{branches} with no real rating{unrated}")
    off = {
        "undervoltage": limits.low_pu,
        "overvoltage": limits.high_pu,
        "overload": limits.loading_pu,
    }
    off |= {} if study.feeder.is_balanced else {"unbalance": limits.unbalance_pu}
    unjudged += [name for name, limit in off.items() if limit is None]
    unjudged += ["the voltages that are not watched"] * bool(watch_words(study))
    unjudged += ["the controls' response"] * bool(study.feeder.controls and not study.controls_act)
    if len(study.feeder.head) > 1 and "reverse_flow" in gauges.criteria.counted:
        unjudged.append(f"reverse flow at each of {head_name(study.feeder)}, except in their sum")
    uncounted = [
        CRITERION_WORDS[name] + ", which it causes" * (name in failing)
        for name, applies in zip(CRITERIA, gauges.applies, strict=True)
        if applies and name not in gauges.criteria.counted
    ]
    parts = {"not judged": unjudged, "not counted": [*uncounted, *excused]}
    return "".join(f"; {title}: {', '.join(own)}" for title, own in parts.items() if own)


def unjudged_notes(study: FeederModel) -> Iterator[str]:
    yield from filter(
        None, [watch_words(study), transformer_words(study), balance_words(study.feeder)]
    )


def side_effect_words(row: Any) -> str:
    """What a plan costs, and what it does even without the added DER."""
    words = []
    if count := int(row["worsened_places"]):
        others = f", and {counted(count - 1, 'other violation')}" * (count > 1)
        words.append(f"By itself it causes or worsens {row['worsened_place']}{others}.")
    if row["unserved_kw_change"] > 0:
        words.append(f"It cuts off {rounded(row['unserved_kw_change'])} kW of load.")
    if np.isfinite(row.get("cost", np.nan)):
        words.append(f"It costs {cost_words(row['cost'])}.")
    return " ".join(words)
