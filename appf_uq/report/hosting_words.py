"""A hosting capacity in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from appf_uq.base.words import counted
from appf_uq.grid.der import DER, PV, Battery
from appf_uq.planning.crossings import NO_SOLUTION, ranks
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.hosting_record import Capacity, HostingRecord
from appf_uq.report.assumptions import (
    controls_words,
    feeder_words,
    input_words,
    law_words,
    margin_words,
    transformer_words,
    watch_words,
)
from appf_uq.report.phrases import limit_words, outline, percent

_DER_WORDS = {"pv": "PV", "wind": "wind power", "ev": "EV charging"}
_KIND_WORDS = {
    "new_or_worsened": "a new or worsened violation",
    "new": "a new violation",
    "significant": "a significant violation",
}
_LARGE_CUSTOMER_SHARE = 0.25
_MANY_CUSTOMERS = 20
_HARDLY_ANY = 0.05


def summary(result: HostingRecord) -> str:
    sections = {
        "One plant at one bus": list(_buses(result)),
        "Note": list(notes(result)),
        "Assumed": [f"{topic}: {words}" for topic, words in assumptions(result).items()],
    }
    return outline(headline(result), _details(result), sections, result.study.feeder.findings)


def der_words(template: DER) -> str:
    if isinstance(template, Battery):
        return "battery charging" if template.kw < 0 else "battery discharge"
    return _DER_WORDS[template.kind]


def violation_words(result: HostingRecord) -> str:
    return _KIND_WORDS[result.plan.kind]


def share(penetration: float) -> str:
    return f"{_figure(100 * penetration)}%"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def headline(result: HostingRecord) -> str:
    found, plan = result.capacity, result.plan
    interval = f"{share(found.ci_low)} to {share(found.ci_high)}"
    interval = interval if found.ci_high < math.inf else f"{share(found.ci_low)} or more"
    return (
        f"{result.study.feeder.name} hosts {'' if found.limit else 'more than '}"
        f"{_figure(found.kw)} kW of added {der_words(plan.template)}, a penetration of "
        f"{share(found.penetration)} (95% interval {interval}), before the risk of "
        f"{violation_words(result)} passes {100 * result.risk:g}%."
    )


def _where(limit: str | None, place: str | None, joint: str = " at ") -> str:
    return f"{limit_words(limit)}{joint}{place}" if place else limit_words(limit)


def _amount(found: Capacity) -> str:
    size = f"{share(found.penetration)} ({_figure(found.kw)} kW)"
    return f"{size}, by {_where(found.limit, found.place)}" if found.limit else f"over {size}"


def _details(result: HostingRecord) -> Iterator[str]:
    found = result.capacity
    if found.limit:
        yield f"The limit that binds: {_where(found.limit, found.place, ', most often at ')}."
    yield f"Minimum, where the first placement crosses: {_amount(result.minimum)}."
    yield f"Maximum, where the last one has: {_amount(result.maximum)}."
    shares = result.binding().groupby("limit")["share"].sum().sort_values(ascending=False)
    if len(shares):
        parts = ", ".join(f"{_where(limit, None)} {percent(p)}" for limit, p in shares.items())
        yield f"First crossings of all placements: {parts}."
    if result.recovered:
        yield f"{percent(result.recovered)} of placements cross, and then pass a higher level."


def _buses(result: HostingRecord) -> Iterator[str]:
    table, plan = result.buses().sort_values("capacity_kw", kind="stable"), result.plan
    picks = {"Least": 0, "Median": len(table) // 2, "Most": len(table) - 1}
    for title, k in picks.items() if len(table) > len(picks) else enumerate(range(len(table))):
        row, bus = table.iloc[k], table.index[k]
        size = f"{_figure(row['capacity_kw'])} kW at {bus}"
        bound = f"{size}, by {_where(row['limit'], row['place'])}"
        opening = f"{title}: " if isinstance(title, str) else ""
        yield f"{opening}{f'over {size}' if row['limit'] == 'none' else bound}."
    if len(table):
        offered = len(plan.map_buses.represented)
        some = f" of {offered:,}, spread over the feeder," if offered > len(table) else ""
        yield (
            f"From {counted(len(table), 'bus', 'buses')}{some} at "
            f"{counted(plan.map_samples, 'operating point')}."
        )


def sits_at_a_limit(result: HostingRecord) -> bool:
    """Whether the capacity says more about the feeder's own violations than about the DER."""
    crowded = result.violated_before > result.risk and result.plan.kind != "significant"
    return crowded and _is_below_the_curve(result)


def _is_below_the_curve(result: HostingRecord) -> bool:
    return result.capacity.penetration < min(result.levels[0] / 2, _HARDLY_ANY)


def notes(result: HostingRecord) -> Iterator[str]:
    plan, found, trials = result.plan, result.capacity, result.found.trials
    if result.violated_before:
        yield (
            f"{percent(result.violated_before)} of the operating points break a limit without the "
            "added DER. Those violations are not new."
        )
    if sits_at_a_limit(result):
        yield (
            "Places sit at a limit already, so the least change takes one across. The kind "
            "'significant' passes over such changes."
        )
    elif _is_below_the_curve(result):
        yield "The capacity is far below the first level. Lower the maximum penetration to see it."
    below = sum(level < found.penetration for level in result.levels)
    if plan.study.controls_act and not plan.extra_levels and below:
        yield (
            f"With {counted(below, 'level')} below the capacity and no extra ones, violations that "
            "a control undoes before the next level are missed, so the capacities may be too "
            "high. Ask for extra levels, such as 64, to look for them."
        )
    if not found.limit:
        yield "The risk was not reached. Raise the maximum penetration to find where it is."
    if not ranks(plan.risk, plan.placements)[1]:
        needed = math.ceil(math.log(0.025) / math.log1p(-plan.risk))
        yield f"The interval starts at 0: its lower end takes {needed:,} placements at this risk."
    if unsolvable := int(np.sum(trials["cause"] == NO_SOLUTION)):
        yield (
            f"In {counted(unsolvable, 'placement')} the power flow lost its solution before any "
            "violation. That counts as a crossing, except for the interval's upper end."
        )
    doubts = {
        "the controls hunted at some level": np.sum(trials["certain_kw"] < trials["safe_kw"]),
        "the power flow failed or hunted even without the added DER": np.sum(~trials["judged"]),
    }
    for what, count in doubts.items():
        if count:
            yield (
                f"In {counted(int(count), 'placement')} {what}. That counts as a crossing for the "
                "interval's lower end only."
            )
    if affected := int(np.sum(result.buses()["unsolved"] > 0)):
        yield f"Some samples hunted or failed at {counted(affected, 'bus', 'buses')} of the map."
    yield from _notes_on_plan(plan)
    yield from filter(None, [watch_words(plan.study), transformer_words(plan.study)])


def _notes_on_plan(plan: HostingPlan) -> Iterator[str]:
    sites, study = plan.sites, plan.study
    largest = int(sites.typical_kw.argmax())
    weight = sites.typical_kw[largest] / sites.demand_kw
    if plan.match_load and weight > _LARGE_CUSTOMER_SHARE and len(sites.units) > _MANY_CUSTOMERS:
        yield (
            f"{sites.units[largest].customer} is {percent(weight)} of the demand, and takes DER "
            "to match. Exclude it if it stands for other feeders."
        )
    if isinstance(plan.template, PV) and not plan.output.varies:
        sunlit = [t.element.startswith("pvsystem.") and not t.quantity for t in study.targets]
        for key, columns in study.groups.items():
            if len(columns) == 1 and columns[0] in study.target_input[sunlit]:
                yield (
                    f"The input {key!r} varies only the PV that is there already. Name it as the "
                    "output for the added PV to follow it."
                )


def assumptions(result: HostingRecord) -> dict[str, str]:
    plan, study = result.plan, result.study
    words = {"Feeder": feeder_words(study.feeder), "Added DER": _added_words(plan)}
    words["Placements"] = (
        f"{plan.placements:,}, with the seed {plan.seed}, each at one draw of the inputs and grown "
        f"through {counted(len(result.levels), 'level')} up to {share(result.levels[-1])} of the "
        f"base-case demand of {_figure(result.demand_kw)} kW."
    )
    if plan.extra_levels:
        words["Placements"] += (
            f" {counted(plan.extra_levels, 'more level')} fill in below the capacity."
        )
    words |= {f"Input {key}": input_words(study, key) for key in study.groups}
    return words | {"Violation": _violation_rule(plan), "Controls": controls_words(study)}


def _added_words(plan: HostingPlan) -> str:
    template, output, units = plan.template, plan.output, plan.sites.units
    features = [f"power factor {template.power_factor:g}"]
    if isinstance(template, PV):
        if curve := template.volt_var:
            features = [f"volt-var {curve}" if isinstance(curve, str) else "volt-var"]
        features += ["volt-watt"] * bool(template.volt_watt)
    sites = counted(len(units), *(("bus", "buses") if units[0].bus else ("customer",)))
    size = "its customer's demand" if plan.match_load else f"{abs(template.kw):g} kW"
    running = "All run at their rating"
    if output.key is not None:
        running = f"Their output follows the input {output.key}"
    elif output.law is not None:
        running = f"Their output is one share of the rating for all ({law_words(output.law)})"
    return (
        f"{der_words(template)} with {' and '.join(features)}, at random among {sites}. A unit is "
        f"{size} times a factor ({law_words(plan.sizes)}). {running}."
    )


def _violation_rule(plan: HostingPlan) -> str:
    limits, margins = plan.study.limits, margin_words(plan.study.limits)
    new = "It is new if the same sample without the added DER has none at that place."
    rule = {
        "new": f"{new} Others never count, however much worse they get.",
        "new_or_worsened": f"{new} Another counts once the DER has worsened it by {margins}.",
        "significant": f"It counts once the added DER has moved that place by {margins}.",
    }
    return f"{limits}. {rule[plan.kind]}"
