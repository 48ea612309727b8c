"""A hosting capacity in plain words."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.words import counted, listing
from appf_uq.grid.adding.der import PV
from appf_uq.questions.added_der.crossings import COLLAPSE, ranks
from appf_uq.questions.hosting.plan import NO_HEADROOM, HostingPlan
from appf_uq.questions.hosting.record import CHANGES, Capacity, CapacityEstimate, HostingRecord
from appf_uq.report.words.assumptions import feeder_words, law_words
from appf_uq.report.words.criteria import (
    CRITERION_WORDS,
    CROWDED,
    bound_words,
    der_words,
    judging_assumptions,
    kw_range,
    running_words,
    setting_words,
    side_effect_words,
    unjudged_notes,
    unjudged_words,
)
from appf_uq.report.words.phrases import Outline, opening_words, percent, rounded

FIX_RULE = (
    "Each fix is solved together with those before it. A doubled branch has twice its rating and "
    "half its impedance. They are the usual fixes, and need not be the cheapest."
)
_LARGE_CUSTOMER_SHARE = 0.25
_MANY_CUSTOMERS = 20


def outline(result: HostingRecord) -> Outline:
    sections = {
        "": (*details(result), *_first_crossings(result)),
        "By criterion, each at its own risk": tuple(_criteria(result)),
        "Fixes, each with those before it": tuple(_under(result.fixes().set_index("fix")[1:])),
        "Your plans, the best first": tuple(_under(_best_first(result))),
        "One plant at one bus": tuple(buses(result)),
        "Note": tuple(notes(result)),
    }
    return Outline(lead(result), sections, result.study.feeder.findings, assumptions(result))


def share(penetration: float) -> str:
    return f"{rounded(100 * penetration)}%"


def size_words(found: Capacity) -> str:
    return f"{'' if found.limit else 'more than '}{rounded(found.kw)} kW"


def interval_words(result: HostingRecord, found: CapacityEstimate) -> str:
    return kw_range(found.ci_low * result.demand_kw, found.ci_high * result.demand_kw)


def lead(result: HostingRecord) -> str:
    found, study = result.capacity, result.study
    where = " on its primary" * (result.service_capacity is not None)
    binds = f": {bound_words(found.limit, found.place)}" if found.limit else ""
    unjudged = unjudged_words(study, result.plan.gauges)
    return (
        f"{opening_words(study.feeder)}{study.feeder.name} hosts {size_words(found)} of added "
        f"{der_words(result.plan.template)}{where} (95% interval {interval_words(result, found)}), "
        f"a penetration of {share(found.penetration)}, before the risk of the first criterion "
        f"passes {100 * result.risk:g}%{binds}{unjudged}."
    )


def applying(result: HostingRecord) -> pd.DataFrame:
    """The criteria that this feeder has places for, the lowest first."""
    table = result.by_criterion()[result.plan.gauges.applies]
    return table.sort_values(
        ["counted", "reached", "capacity_kw"], ascending=[False, False, True], kind="stable"
    )


def _criteria(result: HostingRecord) -> Iterator[str]:
    for row in applying(result).itertuples():
        title = CRITERION_WORDS[str(row.Index)].capitalize() + " (not counted)" * (not row.counted)
        size, ends = f"{rounded(row.capacity_kw)} kW", kw_range(row.ci_low_kw, row.ci_high_kw)
        yield f"{title}: {f'{size} ({ends}), at {row.place}' if row.reached else f'over {size}'}."


def _services(result: HostingRecord) -> Iterator[str]:
    if (found := result.service_capacity) is None:
        return
    binds = f", by {bound_words(found.limit, found.place)}" if found.limit else ""
    words = (
        "Judged apart, service transformers and secondaries take "
        f"{size_words(found)} over the whole feeder{binds}."
    )
    table = result.services()
    if len(weak := table[table["probability"] >= result.risk].index.unique("place")):
        words += (
            f" At the primary's capacity, the risk reaches {100 * result.risk:g}% at "
            f"{counted(len(weak), 'place')} of theirs: {listing(list(weak), 3)}."
        )
    yield words


def _fixes(result: HostingRecord) -> Iterator[str]:
    is_full, asked = result.capacity.penetration < NO_HEADROOM, result.plan.fixes
    if is_full and result.capacity.limit:
        yield f"There is no headroom: that is under {NO_HEADROOM:.0%} of the demand."
    if fixes := [each for each in result.found.fixes if not each.harms]:
        # A last fix may only have moved what binds. Of equal capacities, the latest counts.
        count = max(range(len(fixes), 0, -1), key=lambda k: fixes[k - 1].found["capacity_kw"])
        best = fixes[count - 1].found
        words = f"After {counted(count, 'fix', 'fixes')}, it takes {capacity_words(best)}."
        if best["reached"] and best["change_ci_low_kw"] <= 0:
            words += " That is not clearly more."
        yield words + " No further usual fix helps." * (len(result.found.fixes) < (asked or 0))
    elif result.capacity.limit and (is_full if asked is None else asked) and not result.earlier:
        yield "None of the usual fixes raises it without harm elsewhere."


def capacity_words(row: Any) -> str:
    return f"{'' if row['reached'] else 'over '}{rounded(row['capacity_kw'])} kW"


def change_words(row: Any) -> str:
    """From the feeder as it is, with its interval."""
    change_kw, low_kw, high_kw = (row[name] for name in CHANGES)
    if np.isnan(change_kw):
        return ""
    change, low, high = (
        f"{'-' if kw < 0 else '+'}{rounded(abs(kw))}" for kw in (change_kw, low_kw, high_kw)
    )
    if np.isfinite(low_kw):
        change += f" ({low} to {high})" if np.isfinite(high_kw) else f" (at least {low})"
    return change + ", which may be chance" * bool(np.isfinite(low_kw) and low_kw <= 0 <= high_kw)


def _best_first(result: HostingRecord) -> pd.DataFrame:
    plans, harms = result.plans()[1:], [each.harms for each in result.found.plans.values()]
    return plans.iloc[np.lexsort([-plans["capacity_kw"], harms])]


def _under(table: pd.DataFrame) -> Iterator[str]:
    for name, row in table.iterrows():
        words = f"{name}: {capacity_words(row)}"
        if change := change_words(row):
            words += f"; against the feeder as it is, {change}"
        if row["reached"]:
            words += f". What binds then: {bound_words(row['criterion'], row['place'])}"
        yield f"{words}. {side_effect_words(row)}".strip()


def _amount(found: Capacity) -> str:
    size = f"{share(found.penetration)} ({rounded(found.kw)} kW)"
    return f"{size}, by {bound_words(found.limit, found.place)}" if found.limit else f"over {size}"


def details(result: HostingRecord) -> Iterator[str]:
    yield from _services(result)
    yield from _fixes(result)
    yield f"Minimum, where the first placement crosses: {_amount(result.minimum)}."
    yield f"Maximum, where the last one has: {_amount(result.maximum)}."


def crossing_shares(result: HostingRecord) -> pd.Series:
    return result.binding().groupby("limit")["share"].sum().sort_values(ascending=False)


def _first_crossings(result: HostingRecord) -> Iterator[str]:
    if len(shares := crossing_shares(result)):
        parts = ", ".join(f"{CRITERION_WORDS.get(n, n)} {percent(p)}" for n, p in shares.items())
        yield f"First crossings of all placements: {parts}."


def buses(result: HostingRecord) -> Iterator[str]:
    table, plan = result.buses().sort_values("capacity_kw", kind="stable"), result.plan
    picks = {"Least": 0, "Median": len(table) // 2, "Most": len(table) - 1}
    for title, k in picks.items() if len(table) > len(picks) else enumerate(range(len(table))):
        row, bus = table.iloc[k], table.index[k]
        size = f"{rounded(row['capacity_kw'])} kW at {bus}"
        opening = f"{title}: " if isinstance(title, str) else ""
        if row["limit"] == "none":
            yield f"{opening}over {size}."
        else:
            yield f"{opening}{size}, by {bound_words(row['limit'], row['place'])}."
    if len(table):
        offered = len(plan.map_buses.represented)
        some = f" of {offered:,}, spread over the feeder," if offered > len(table) else ""
        yield (
            f"From {counted(len(table), 'bus', 'buses')}{some} at "
            f"{counted(plan.map_samples, 'operating point')}."
        )


def notes(result: HostingRecord) -> Iterator[str]:
    plan, found, placements = result.plan, result.capacity, result.placements()
    if collapsed := int(np.sum(placements["limit"] == COLLAPSE)):
        anyway = int(np.sum((placements["limit"] == COLLAPSE) & (placements["crossed"] == 0)))
        yield (
            f"In {counted(collapsed, 'placement')} the feeder collapsed before any other "
            "violation. That counts as a crossing."
        ) + f" In {anyway:,} it collapses without added DER." * bool(anyway)
    yield from _notes_on_plan(plan)
    if result.violated_before:
        yield (
            f"{percent(result.violated_before)} of the operating points break a limit without the "
            "added DER. Those violations are not new."
        )
    is_crowded = result.violated_before > result.risk and plan.kind != "significant"
    if is_crowded and found.penetration < NO_HEADROOM:
        yield CROWDED
    if not found.limit:
        yield "The risk was not reached at the largest size that was tried."
    if not ranks(plan.risk, plan.placements)[1]:
        needed = math.ceil(math.log(0.025) / math.log1p(-plan.risk))
        yield f"The interval starts at 0: its lower end takes {needed:,} placements at this risk."
    if affected := int(np.sum(result.buses()["unsolved"] > 0)):
        yield f"Some samples had no solution at {counted(affected, 'bus', 'buses')} of the map."
    if result.earlier:
        yield "This stored result judges the services with the primary. Run it again to part them."
    yield from unjudged_notes(plan.study)


def _notes_on_plan(plan: HostingPlan) -> Iterator[str]:
    sites, study = plan.sites, plan.study
    largest = int(sites.typical_kw.argmax())
    weight = sites.typical_kw[largest] / sites.demand_kw
    if plan.match_load and weight > _LARGE_CUSTOMER_SHARE and len(sites.units) > _MANY_CUSTOMERS:
        yield (
            f"{sites.units[largest].customer} is {percent(weight)} of the demand, and takes DER "
            "to match. If it stands for other feeders, name this one's head, or exclude it."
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
    words = {"Feeder": feeder_words(study.extended), "Added DER": _added_words(plan)}
    words["Placements"] = (
        f"{plan.placements:,}, with the seed {plan.seed}, each at one draw of the inputs. A "
        f"penetration of 100% is the customers' base-case demand of {rounded(result.demand_kw)} kW."
    )
    if any(each.plan.parts for each in result.found.fixes):
        words["Fixes"] = f"{FIX_RULE} In all: {result.found.fixes[-1].plan}."
    words |= {f"Plan {name}": f"{each.plan}." for name, each in result.found.plans.items()}
    return words | judging_assumptions(study, plan.gauges.criteria, plan.ways)


def _added_words(plan: HostingPlan) -> str:
    template, units = plan.template, plan.sites.units
    sites = counted(len(units), *(("bus", "buses") if units[0].bus else ("customer",)))
    size = "its customer's demand" if plan.match_load else f"{abs(template.kw):g} kW"
    return (
        f"{der_words(template)} with {setting_words(template)}, at random among {sites}. A unit is "
        f"{size} times a factor ({law_words(plan.sizes)}). {running_words(plan.output)}."
    )
