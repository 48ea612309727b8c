"""A hosting capacity in plain words."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from appf_uq.base.words import counted
from appf_uq.grid.der import PV
from appf_uq.planning.crossings import NO_SOLUTION, RESOLUTION, hunts_rarely, ranks
from appf_uq.planning.fixes import AREA_KM, NO_HEADROOM
from appf_uq.planning.hosting_plan import HostingPlan
from appf_uq.planning.hosting_record import Capacity, HostingRecord
from appf_uq.report.assumptions import feeder_words, law_words
from appf_uq.report.criteria_words import (
    CRITERION_WORDS,
    CROWDED,
    bound_words,
    der_words,
    judging_assumptions,
    kw_range,
    rounded,
    running_words,
    setting_words,
    unjudged_notes,
)
from appf_uq.report.phrases import limit_words, outline, percent

FIX_RULE = (
    "A fix only stops judging a place: a branch, a regulator, or a voltage with those of its "
    f"service or within {AREA_KM:g} km. What the repair itself would change is not modelled."
)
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
        "By criterion, each at its own risk": list(_criteria(result)),
        "One plant at one bus": list(buses(result)),
        "Note": list(notes(result)),
        "Assumed": [f"{topic}: {words}" for topic, words in assumptions(result).items()],
    }
    return outline(lead(result), details(result), sections, result.study.feeder.findings)


def violation_words(result: HostingRecord) -> str:
    return _KIND_WORDS[result.plan.kind]


def share(penetration: float) -> str:
    return f"{rounded(100 * penetration)}%"


def headline(result: HostingRecord) -> str:
    found, plan = result.capacity, result.plan
    interval = f"{share(found.ci_low)} to {share(found.ci_high)}"
    interval = interval if found.ci_high < math.inf else f"{share(found.ci_low)} or more"
    return (
        f"{result.study.feeder.name} hosts {'' if found.limit else 'more than '}"
        f"{rounded(found.kw)} kW of added {der_words(plan.template)}, a penetration of "
        f"{share(found.penetration)} (95% interval {interval}), before the risk of "
        f"{violation_words(result)} passes {100 * result.risk:g}%."
    )


def _lowest_leads(result: HostingRecord) -> bool:
    """The study's limits together can pass the risk before any criterion does alone."""
    if not (result.plan.by_criterion and result.lowest["reached"]):
        return False
    return result.lowest["capacity_kw"] < (1 - 2 * RESOLUTION) * result.capacity.kw


def _lead_kw(result: HostingRecord) -> float:
    return result.lowest["capacity_kw"] if _lowest_leads(result) else result.capacity.kw


def lead_size(result: HostingRecord) -> str:
    is_bound = _lowest_leads(result) or result.capacity.limit
    return f"{'' if is_bound else 'More than '}{rounded(_lead_kw(result))} kW"


def lead(result: HostingRecord) -> str:
    if not _lowest_leads(result):
        return headline(result)
    low = result.lowest
    return (
        f"{result.study.feeder.name} hosts {lead_size(result)} of added "
        f"{der_words(result.plan.template)} (95% interval "
        f"{kw_range(low['ci_low_kw'], low['ci_high_kw'])}), a penetration of "
        f"{share(low['capacity_kw'] / result.demand_kw)}, before the risk of the first criterion "
        f"passes {100 * result.risk:g}%: {bound_words(str(low.name), low['place'])}."
    )


def applying(result: HostingRecord) -> pd.DataFrame:
    """The criteria that this feeder has places for, the lowest first."""
    table = result.by_criterion()[result.plan.gauges.applies]
    return table.sort_values(["reached", "capacity_kw"], ascending=[False, True], kind="stable")


def _criteria(result: HostingRecord) -> Iterator[str]:
    for row in applying(result).itertuples() if result.plan.by_criterion else ():
        title = CRITERION_WORDS[str(row.Index)].capitalize() + " (not counted)" * (not row.counted)
        size, ends = f"{rounded(row.capacity_kw)} kW", kw_range(row.ci_low_kw, row.ci_high_kw)
        yield f"{title}: {f'{size} ({ends}), at {row.place}' if row.reached else f'over {size}'}."


def _fixes(result: HostingRecord) -> Iterator[str]:
    if _lead_kw(result) < NO_HEADROOM * result.demand_kw and result.capacity.limit:
        yield f"There is no headroom: that is under {NO_HEADROOM:.0%} of the demand."
    if len(fixes := result.fixes()) > 1:
        stages = [
            f"{rounded(row.capacity_kw)} kW until {row.place} is "
            f"{'replaced' if row.criterion == 'thermal' else 'fixed'} "
            f"({CRITERION_WORDS[row.criterion]})"
            if row.reached
            else f"over {rounded(row.capacity_kw)} kW"
            for row in fixes.itertuples()
        ]
        yield f"It takes {', then '.join(stages)}."
        yield FIX_RULE


def _where(limit: str | None, place: str | None, joint: str = " at ") -> str:
    return f"{limit_words(limit)}{joint}{place}" if place else limit_words(limit)


def _amount(found: Capacity) -> str:
    size = f"{share(found.penetration)} ({rounded(found.kw)} kW)"
    return f"{size}, by {_where(found.limit, found.place)}" if found.limit else f"over {size}"


def details(result: HostingRecord) -> Iterator[str]:
    found = result.capacity
    yield from _fixes(result)
    if _lowest_leads(result):
        opening = "By the limits alone, with the controls settling straight from their start"
        yield f"{opening}, {headline(result)}"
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


def buses(result: HostingRecord) -> Iterator[str]:
    table, plan = result.mapped.sort_values("capacity_kw", kind="stable"), result.plan
    picks = {"Least": 0, "Median": len(table) // 2, "Most": len(table) - 1}
    for title, k in picks.items() if len(table) > len(picks) else enumerate(range(len(table))):
        row, bus = table.iloc[k], table.index[k]
        size = f"{rounded(row['capacity_kw'])} kW at {bus}"
        criterion = CRITERION_WORDS.get(row["criterion"], row["criterion"])
        bound = f"{size}, by {_where(criterion, row['place'])}"
        opening = f"{title}: " if isinstance(title, str) else ""
        yield f"{opening}{f'over {size}' if row['criterion'] == 'none' else bound}."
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
        yield CROWDED
    elif _is_below_the_curve(result):
        yield "The capacity is far below the first level. Lower the maximum penetration to see it."
    below = sum(level < found.penetration for level in result.levels)
    is_probed = plan.by_criterion and plan.given.extra_levels != 0
    if plan.study.controls_act and not (plan.extra_levels or is_probed) and below:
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
    if unsolvable := int(np.sum(collapsed := trials["cause"] == NO_SOLUTION)):
        anyway = int(np.sum(collapsed & ~trials["judged"]))
        yield (
            f"In {counted(unsolvable, 'placement')} the feeder collapsed before any other "
            "violation. That counts as a crossing."
            + f" In {anyway:,} it collapses without added DER."
            * bool(anyway)
        )
    doubts = {  # Only stored results have these.
        "the controls hunted at some level": np.sum(trials["certain_kw"] < trials["safe_kw"]),
        "the power flow failed or hunted even without the added DER": np.sum(
            ~trials["judged"] & ~collapsed
        ),
    }
    meaning = "That counts as a crossing for the interval's lower end only."
    if hunts_rarely(trials, plan.risk):
        meaning = "They are too few to make up the risk, and were passed over there."
    for what, count in doubts.items():
        if count:
            yield f"In {counted(int(count), 'placement')} {what}. {meaning}"
    if affected := int(np.sum(result.buses()["unsolved"] > 0)):
        yield f"Some samples had no solution at {counted(affected, 'bus', 'buses')} of the map."
    yield from _notes_on_plan(plan)
    yield from unjudged_notes(plan.study)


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
        f"base-case demand of {rounded(result.demand_kw)} kW."
    )
    if plan.extra_levels:
        words["Placements"] += (
            f" {counted(plan.extra_levels, 'more level')} fill in below the capacity."
        )
    words |= judging_assumptions(study, plan.gauges.criteria)
    return {
        topic: text for topic, text in words.items() if plan.by_criterion or topic != "Criteria"
    }


def _added_words(plan: HostingPlan) -> str:
    template, units = plan.template, plan.sites.units
    sites = counted(len(units), *(("bus", "buses") if units[0].bus else ("customer",)))
    size = "its customer's demand" if plan.match_load else f"{abs(template.kw):g} kW"
    return (
        f"{der_words(template)} with {setting_words(template)}, at random among {sites}. A unit is "
        f"{size} times a factor ({law_words(plan.sizes)}). {running_words(plan.output)}."
    )
