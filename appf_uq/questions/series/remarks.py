"""What a user must know before acting on a time series."""

from collections.abc import Iterator, Sequence
from typing import Any

from appf_uq.base.names import letters
from appf_uq.base.words import listing
from appf_uq.grid.controls import Regulator
from appf_uq.questions.series.rules import DurationRule
from appf_uq.tables.timestamps import DAY_S

_FAR_FROM_ONE = 0.25
_BRIGHTEST = 2.0


def doubts(series: Any) -> tuple[str, ...]:
    """What is probably not meant."""
    changing, feeder, found = series.schedule.changing | {*series.absent}, series.extended, []
    if not series.schedule.changing:
        found.append("No device follows a shape or a profile, so all steps are the same.")
    if unlit := [name for name in series.schedule.under_clear_sky if name not in series.absent]:
        found.append(
            f"These have no profile, so every day is clear for them, with sun from 6:00 to 18:00: "
            f"{listing(unlit)}. Give them a profile of their own weather."
        )
    chargers = [record.element for record in feeder.der if record.kind == "ev"]
    systems = [name for name in feeder.devices.names if name.startswith("pvsystem.")]
    for names, fix in ((systems, "a profile"), (chargers, "charging sessions, or a profile")):
        if (
            steady := [name for name in names if name not in changing]
        ) and series.schedule.changing:
            found.append(
                f"These have no shape, so they run at full power day and night: {listing(steady)}. "
                f"Give them {fix}."
            )
    turbines = [record.element for record in feeder.der if record.kind == "wind"]
    if (steady := [name for name in turbines if name not in changing]) and series.schedule.changing:
        found.append(
            f"These have no profile, so their wind is the same day and night: {listing(steady)}. "
            "Give them a profile of their output or their :speed."
        )
    suns = [
        link.element
        for link in series.schedule.links
        if link.element in systems and link.course and not (link.quantity or link.is_derating)
        if link.scale * link.course.values[:, link.column].max() > _BRIGHTEST
    ]
    if suns:
        found.append(
            f"The shapes or profiles of {listing(suns)} reach over {_BRIGHTEST:g} times their "
            "panels' power. Check the unit."
        )
    for key in series.variations:
        mean = series.drawn.typical_inputs[list(series.drawn.groups[key])].mean()
        targets = series.drawn.layout.targets_of(key)
        is_sun = all(t.name == t.element and t.name in systems for t in targets)
        if is_sun and abs(mean - 1) > _FAR_FROM_ONE and targets[0].name in changing:
            found.append(
                f"Input {key!r} multiplies the sun's shape for a whole scenario, by {mean:.2g} on "
                "average. For clouds that come and go, use noise or resampled days."
            )
    if like_pandapower := [
        name
        for name, (_, table, (column, _)) in series.assigned.items()
        if name.startswith("storage.") and letters(table.names[column]) in ("p", "pmw")
    ]:
        found.append(
            "A battery's profile is positive while it discharges, but pandapower's p_mw while it "
            f"charges. If that of {listing(like_pandapower)} is from there, turn its sign."
        )
    delays_s = [
        each.delay_s if isinstance(each, Regulator) else max(each.close_delay_s, each.open_delay_s)
        for each in feeder.controls
    ]
    if series.snapshot.controls_act and series.clock.step_s < max(delays_s):
        found.append(
            f"A step of {series.clock.step_s:g} s is shorter than the controls' delay of up to "
            f"{max(delays_s):g} s. They still settle within each step, so they act too often and "
            "too soon, and short violations are missed."
        )
    return tuple(found)


def notes(series: Any, asked: Sequence[DurationRule]) -> Iterator[str]:
    clock, changing = series.clock, series.schedule.changing
    told = changing | {record.element for record in series.extended.der}  # Chargers have a doubt.
    if changing and (steady := [name for name in series.extended.loads if name not in told]):
        yield f"These loads are fixed or have no shape, and keep their kW: {listing(steady)}."
    if idle := [rule.name for rule in asked if rule not in series.rules]:
        yield f"These rules apply to no place of this feeder: {listing(idle)}."
    lengths = {
        (rule.mean_minutes, series.judge.mean_steps(rule) * series.step_minutes)
        for rule in series.rules
        if rule.mean_minutes
    }
    for wanted, taken in sorted(lengths):
        if abs(wanted - taken) > 1e-6:
            yield f"With these steps, means over {wanted:g} min are taken over {taken:g} min."
    days = clock.steps * clock.step_s / DAY_S
    if longer := [rule.period_days for rule in series.rules if (rule.period_days or 0) > days]:
        yield f"A rule's period of {max(longer):g} days is cut to the length of the series."
