"""What a study takes for granted, in words."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.names import listed
from appf_uq.base.result import notebook_view
from appf_uq.base.words import counted, listing
from appf_uq.formats.circuit_file import keeps_var_limits
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.head import head_name
from appf_uq.grid.targets import IN_SERVICE
from appf_uq.model.correlation import ByDistance
from appf_uq.model.distances import coordinates_km
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.unserved import total_demand_kw
from appf_uq.model.uptake import Uptake
from appf_uq.model.variations import Layout, Variation
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.report.words.estimates import readings_words
from appf_uq.report.words.phrases import rounded
from appf_uq.samplers import Marginal
from appf_uq.samplers.laws.law_tables import to_table

SAMPLER_WORDS = {
    "srs": "simple random sampling",
    "lhs": "Latin hypercube sampling",
    "sobol": "scrambled Sobol points",
    "lss": "Latin supercube sampling",
    "importance": "importance sampling",
}
_DEVICE_WORDS = {"pvsystem": "PV system", "storage": "storage unit"}
_DER_WORDS = {"pv": "PV", "wind": "a wind turbine", "battery": "a battery", "ev": "a charger"}
_VALUE_WORDS = {"pf": "power factor", "speed": "wind speed in m/s", "pu": "voltage in pu"}
_FACTOR_WORDS = {"kw": "kW", "kvar": "kvar", "size": "size", "impedance": "series impedance"}
_MEGAWATTS_FROM_KW = 10_000


def idle_battery_words(feeder: Feeder) -> str:
    idle = [record.element for record in feeder.der if record.is_dispatched]
    return f"These idle, since only a time series dispatches them: {listing(idle)}." if idle else ""


def study_assumptions(study: FeederModel) -> dict[str, str]:
    feeder = study.extended
    words = {"Feeder": feeder_words(study.extended)}
    if feeder.commands:
        words["Commands after reading"] = "; ".join(feeder.commands)
    if feeder.der:
        words["Added DER"] = (
            f"{added_words(study)}. Violations are new if the base case without them has none."
        )
    if idle := idle_battery_words(feeder):
        words["Batteries"] = idle
    if notes := feeder.notes[len(feeder.findings) :]:
        words["Notes on the circuit"] = " ".join(notes)
    words |= {f"Input {key}": input_words(study, key) for key in study.groups}
    varied = {target.element for target in study.targets}
    if fixed := [name for name in feeder.devices.names if name not in varied]:
        words["Not varied"] = f"{devices_words(fixed)}, as in the base case."
    if len(study.groups) > 1:
        pairs = [f"{a} with {b}: {rank:.3g}" for (a, b), rank in study.correlation.items()]
        words["Between inputs"] = (
            f"Rank correlation of {'; '.join(pairs)}. Other pairs are independent."
            if pairs
            else "They are independent of each other."
        )
        if whole := study.correlation.copula:
            words["Between inputs"] = f"{', '.join(whole.labels)} are joined by {whole}."
    if study.readings is not None:
        words["Readings"] = readings_words(study)
    words["Limits"] = limits_words(study)
    words["Controls"] = controls_words(study)
    words["Power flow"] = (
        f"Solver {study.flow.solver}, with voltages within {study.flow.tol_pu:g} pu."
    )
    return words


def assumptions_view(study: Any, assumptions: dict[str, str]) -> str:
    """For a notebook."""
    return notebook_view(
        repr(study).strip("<>"), {"assumptions": pd.Series(assumptions).to_frame("")}, rows=None
    )


def run_assumptions(result: ExplainedRun) -> dict[str, str]:
    """Everything that the answer rests on, by topic."""
    record = result.record
    sampler = SAMPLER_WORDS.get(record.sampler, record.sampler)
    return study_assumptions(result.study) | {
        **({"Power flow": record.learnt} if record.learnt else {}),
        "Samples": (
            f"{result.samples:,} by {sampler}, in {counted(record.replicates, 'replicate')}, "
            f"with the seed {result.seed}."
        ),
        "Intervals": (
            "95%, for the error of sampling alone. A sample without a solution counts as a "
            "violation and as an undervoltage. For other limits and for single places, it raises "
            "the upper end."
        ),
        "Versions": ", ".join(f"{name} {version}" for name, version in record.versions.items()),
    }


def feeder_words(feeder: Any) -> str:
    origin = f" ({feeder.path.name})" if feeder.path else ""
    devices = devices_words(feeder.devices.names) or "no loads"
    nodes = counted(len(feeder.nodes), "node")
    if feeder.is_balanced:
        nodes = f"a balanced case of {counted(len(feeder.nodes), 'bus', 'buses')}"
    words = f"{feeder.name}{origin}: {nodes}, {devices}."
    if feeder.head:
        behind = rounded(sum(feeder.customer_demand_kw.values()))
        own_kw = total_demand_kw(feeder) - sum(each.kw for each in feeder.der if each.kind == "ev")
        words += (
            f" Its head is {head_name(feeder)}, with {behind} of {rounded(own_kw)} kW behind it."
        )
    return words


def added_words(study: FeederModel) -> str:
    """The DER that the feeder has been given, and what each uptake adds on average."""
    demand_kw, parts = sum(study.feeder.customer_demand_kw.values()), []

    def size(kw: float) -> str:
        share = f" ({rounded(100 * kw / demand_kw)}% of the demand)" if demand_kw else ""
        return f"{rounded(kw)} kW{share}"

    for kind in dict.fromkeys(record.kind for record in study.feeder.der):
        own = [record for record in study.feeder.der if record.kind == kind]
        units = devices_words(record.element for record in own)
        parts.append(f"{units} with {size(sum(abs(record.kw) for record in own))}")
    for key, uptake in study.layout.uptakes.items():
        elements = {target.element for target in study.layout.targets_of(key)}
        all_kw = sum(abs(record.kw) for record in study.extended.der if record.element in elements)
        parts.append(f"by {key}, {size(uptake.share.mean() * all_kw)} on average")
    return "; ".join(parts)


def backwards_words(feeder: Feeder) -> str:
    return f"through {head_name(feeder)}" if feeder.head else "into the source"


def balance_words(feeder: Feeder) -> str:
    return feeder.has_generation * (
        "No generator is redispatched: the slack takes up every imbalance, without limit, which "
        "can decide the flows and voltages near it."
    )


def power_prefix(feeder: Feeder) -> str:
    """Of the units in which totals are shown."""
    is_large = sum(feeder.customer_demand_kw.values()) >= _MEGAWATTS_FROM_KW
    return "M" if feeder.is_balanced and is_large else "k"


def input_words(study: FeederModel, key: str) -> str:
    if isinstance(variation := study.variations[key], Uptake):
        return _uptake_words(variation, [t.element for t in study.layout.targets_of(key)])
    return variation_words(study.extended, variation, study.layout, key)


def _uptake_words(uptake: Uptake, elements: list[str]) -> str:
    der = uptake.der
    size = "as large as their demand" if uptake.match_load else f"of {der.kw:g} kW"
    chance = f"of {100 * uptake.share.mean():.4g}%"
    if uptake.share_varies:
        chance = f"that is the same for all: {law_words(uptake.share)}"
    return (
        f"Who has {_DER_WORDS[der.kind]} {size}, such as {elements[0]}, among "
        f"{counted(len(elements), 'customer')} ({', '.join(listed(uptake.customers))}). "
        "Each adopts independently, "
        f"with a chance {chance}."
    )


def variation_words(feeder: Any, variation: Variation, layout: Layout, key: str) -> str:
    targets = layout.targets_of(key)
    elements = list(dict.fromkeys(target.element for target in targets))
    whom = elements[0] if len(elements) == 1 else devices_words(elements)
    quantity = targets[0].quantity if len({target.quantity for target in targets}) == 1 else ""
    if quantity == IN_SERVICE:
        chance = float(layout.inputs.marginals[layout.groups[key][0]].cdf(0.499))
        how = "each" if variation.each else "all at once"
        return f"Outages of {whom}, {how} with a chance of {chance:g}."
    if quantity in _VALUE_WORDS:
        what = f"The {_VALUE_WORDS[quantity]} of {whom}"
    else:
        sunlit = all(name.startswith("pvsystem.") for name in elements)
        scaled = _FACTOR_WORDS.get(quantity, "irradiance" if sunlit else "power")
        if not quantity and any(target.is_branch for target in targets):
            scaled += " or series impedance"
        what = f"A factor on the {scaled} of {whom}"
    if len(targets) == 1:
        spread = ""
    elif not variation.each:
        spread = ", the same for all"
    elif variation.correlation is None:
        spread = ", independently for each"
    else:
        spread = f", one each, with {variation.correlation}"
        if isinstance(variation.correlation, ByDistance):
            along = coordinates_km(feeder) is None
            spread += " along the circuit" if along else " in a straight line"
    laws = [layout.inputs.marginals[k] for k in layout.groups[key]]
    if isinstance(variation.distribution, Marginal) or len(laws) == 1:
        return f"{what}{spread}: {law_words(laws[0])}."
    means = [law.mean() for law in laws]
    return (
        f"{what}{spread}: each has its own law, with means from {min(means):.4g} to "
        f"{max(means):.4g}. That of {targets[0].element} is {law_words(laws[0])}."
    )


def law_words(law: Marginal) -> str:
    table = to_table(law)
    if not isinstance(table, dict):
        return f"always {table:g}"
    kind = table["type"].removeprefix("scipy.")
    low, high = law.support()
    if kind == "uniform":
        return f"uniform from {low:g} to {high:g}"
    if kind in ("measured", "atoms"):
        kind = counted(len(table["values"]), f"{kind.replace('atoms', 'discrete')} value")
    elif table["type"].startswith("scipy."):
        shapes = [
            at for name, at in table.items() if name not in ("type", "loc", "scale", "min", "max")
        ]
        kind += f"({', '.join(f'{at:.4g}' for at in shapes)})" if shapes else ""
    elif kind == "tabulated":
        kind = repr(law)[:80]
    bounds = f" from {low:.4g}" * bool(np.isfinite(low)) + f" up to {high:.4g}" * (high < np.inf)
    return f"{kind}{bounds}, mean {law.mean():.4g}, standard deviation {law.std():.3g}"


def devices_words(names: Any) -> str:
    counts = Counter(name.partition(".")[0] for name in names)
    return ", ".join(counted(n, _DEVICE_WORDS.get(kind, kind)) for kind, n in counts.items())


def margin_words(study: FeederModel) -> str:
    limits = study.limits
    voltage = f"{limits.worsened_voltage_pu:g} pu of voltage"
    loading = f"{100 * limits.worsened_loading_pu:g}% of a rating"
    if study.feeder.is_balanced:
        return f"{voltage} or {loading}"
    return f"{voltage}, {loading} or {100 * limits.worsened_unbalance_pu:g}% of unbalance"


def limits_words(study: FeederModel) -> str:
    spared = "Neutral, unused and dead nodes never count."
    if study.feeder.is_balanced:
        spared = "A voltage that is held on its limit is within it. Unbalance is not modelled."
    words = (
        f"A violation is {violation_words(study)}. One that the base case already has is "
        f"worsened once it is {margin_words(study)} further out. {spared}"
    )
    if study.baseline.judged["line_to_line_pu"].any():
        words += " Deltas are judged line to line, and four-wire sections phase to neutral."
    return " ".join(filter(None, [words, transformer_words(study), watch_words(study)]))


def violation_words(study: FeederModel) -> str:
    return study.limits.words("at a watched node" if watch_words(study) else "")


def watch_words(study: FeederModel) -> str:
    watched, nodes = len(set(study.nodes)), len(study.feeder.nodes)
    return f"Voltage is judged at {watched:,} of {nodes:,} nodes only." if watched < nodes else ""


def transformer_words(study: FeederModel) -> str:
    shares = study.feeder.elements.over_nameplate
    judged = (each.places for each in study.criteria if each.name == "thermal")
    if (
        study.feeder.is_balanced
        or not shares
        or all(name.startswith("line.") for places in judged for name in places)
    ):
        return ""
    span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares[0], shares[-1])))
    return f"100% of a transformer is its normal rating, which is {span} of its nameplate kVA."


def controls_words(
    study: FeederModel, acting: str = "acting in every sample, starting from"
) -> str:
    regulators, capacitors = len(study.feeder.regulators), len(study.feeder.capacitors)
    if (feeder := study.feeder).is_balanced:
        words = "Taps and shunts keep their settings."
        if study.feeder.has_generation:
            limited = (
                "as far as their var limits allow"
                if keeps_var_limits(feeder)
                else "whatever vars that takes"
            )
            words += f" Generators hold their voltages, {limited}."
        return words
    if not regulators + capacitors:
        return "The feeder has no regulator or switched capacitor that can act."
    present = [counted(regulators, "regulator")] * bool(regulators)
    present += [counted(capacitors, "switched capacitor")] * bool(capacitors)
    how = "frozen at" if study.controls == "frozen" else acting
    return f"{' and '.join(present)}, {how} {study.start_state.words}."
