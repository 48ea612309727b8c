"""Which element follows which shape or profile, and the feeder on which these are factors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.base.doubts import Doubt
from appf_uq.base.names import nearest_hint
from appf_uq.base.words import listing
from appf_uq.grid.adding.additions import with_powers
from appf_uq.grid.devices import Inverter
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.shapes import CircuitShapes, Course, Link
from appf_uq.grid.targets import SET_BY_VALUE, Target
from appf_uq.model.correlation import element_places
from appf_uq.model.variations import checked_patterns, found_targets, matching_targets
from appf_uq.questions.series.profiles import Profiles, as_profiles
from appf_uq.tables.cells import column_key

Member = tuple[int, int]
"""The columns of one profile: its power or multiplier, and its kvar or -1."""
Assigned = dict[str, tuple[Target, Profiles, Member]]


def profile_tables(profiles: Any) -> dict[str | None, Profiles]:
    """By pattern. A table under None goes by its columns' names."""
    if profiles is None:
        return {}
    if not isinstance(profiles, Mapping):
        return {None: as_profiles(profiles)}
    return {pattern: as_profiles(table) for pattern, table in profiles.items()}


_REFUSED_FACTOR = 10


def members_of(table: Profiles) -> dict[str, Member]:
    vars_ = {name: k for k, name in enumerate(table.names) if table.units[k] == "kvar"}
    powers = [(name, k) for k, name in enumerate(table.names) if table.units[k] != "kvar"]
    if len(powers) == 1 == len(vars_):
        return {powers[0][0]: (powers[0][1], vars_.popitem()[1])}
    members = {name: (k, vars_.pop(name, -1)) for name, k in powers}
    if vars_ or len(members) < len(powers):
        names = [*vars_] or [name for name, k in powers if members[name][0] != k]
        what = "kvar but no kW" if vars_ else "two columns"
        raise ValueError(f"{table.origin} has {what} for {listing(names)}. Give each one in kW.")
    return members


def assign(feeder: Feeder, tables: Mapping[str | None, Profiles], *, strict: bool) -> Assigned:
    """A later pattern wins. Unless ``strict``, one may match nothing."""
    assigned: Assigned = {}
    for pattern, table in tables.items():
        members = members_of(table)
        if pattern is None:
            pairs = _by_name(feeder, table, members, strict)
        else:
            targets = found_targets(feeder, checked_patterns(pattern), strict)
            names, offered = [target.name for target in targets], list(members.values())
            places = [0] * len(names)
            if len(members) > 1:
                places = element_places([*members], names, names, f"table {table.origin}")
            pairs = [(target, offered[k]) for target, k in zip(targets, places, strict=True)]
        for target, member in pairs:
            table.check_unit(member[0])
            _check_size(feeder, target, table, member[0], is_shared=len(pairs) > len(members))
            assigned[target.name] = target, table, member
    return assigned


def _check_size(
    feeder: Feeder, target: Target, table: Profiles, column: int, *, is_shared: bool
) -> None:
    """A load's own meter may peak far above its base case, but a whole feeder's is no load's."""
    if table.units[column] != "kw" or not target.element.startswith("load."):
        return
    base_kw, values = feeder.devices.kw[target.index], table.values[:, column]
    # A base case of 0 or 1 kW only stands in, as in circuits whose shapes give the power.
    if base_kw <= 0 or abs(base_kw - 1) < 1e-6 or values.max() < _REFUSED_FACTOR * base_kw:
        return
    if is_shared or np.quantile(values, 0.95) >= _REFUSED_FACTOR * base_kw:
        raise ValueError(
            f"{table.origin}: {table.names[column]!r} is in kW, so {target.element} would draw "
            f"up to {values.max():,.0f} kW, {values.max() / base_kw:,.0f} times its "
            f"{base_kw:g} kW. "
            'To use it as a shape, read it with scale = "peak" or scale = "mean", whichever the '
            "base case stands for, in a study file or in Python. If the load is that large, "
            "give it that kW in the circuit."
        )


def _by_name(
    feeder: Feeder, table: Profiles, members: dict[str, Member], strict: bool
) -> list[tuple[Target, Member]]:
    elements: dict[str, list[str]] = {}
    for name in feeder.driver_index:
        for form in (name, name.partition(".")[2]):
            elements.setdefault(column_key(form), []).append(name)
    pairs, unknown = [], []
    for name, member in members.items():
        if len(found := elements.get(column_key(name), [])) > 1:
            raise ValueError(
                f"{table.origin}: {name!r} could be {' or '.join(found)}. Write which."
            )
        unknown += [name] * (not found)
        pairs += [(target, member) for target in matching_targets(feeder, found)]
    if unknown and strict:
        hint = nearest_hint(unknown[0], elements)
        words = f"{table.origin}: {feeder.name} has no enabled device named {listing(unknown)}"
        if not pairs:
            raise ValueError(f"{words}. Name columns after devices, or give a pattern.{hint}")
        Doubt.issue(f"{words}, so these columns are not used.{hint}")
    return pairs


def profile_links(target: Target, table: Profiles, member: Member, course: Course) -> list[Link]:
    if target.is_branch:
        raise ValueError(
            f"{target.name} cannot follow a profile. Draw it for each scenario, as an input."
        )
    kind, actual = target.element.partition(".")[0], table.units[member[0]] == "kw"
    quantity: Any = "kw" if kind == "storage" else target.quantity
    takes_kw = not (target.is_source or target.quantity in (*SET_BY_VALUE, "size", "kvar"))
    if target.leg is not None or (actual and not takes_kw):
        raise ValueError(
            f"{target.name} cannot follow {table.names[member[0]]!r} of {table.origin}."
        )
    if member[1] < 0:
        return [Link(target.element, quantity, course, member[0], actual=actual)]
    if kind not in ("load", "generator") or not actual:
        raise ValueError(
            f"{table.origin} has kvar for {target.element}, which only a load or a generator can "
            "follow, beside its kW. Leave that column out."
        )
    return [
        Link(target.element, "kw", course, member[0], actual=True),
        Link(target.element, "kvar", course, member[1], actual=True),
    ]


def as_factors(
    feeder: Feeder, circuit: CircuitShapes, links: Iterable[Link], batteries: Iterable[str]
) -> tuple[Feeder, list[Link]]:
    """A feeder in which nothing that must be scaled is zero, and links that are factors on it."""
    by_element: dict[str, list[Link]] = {}
    for link in links:
        by_element.setdefault(link.element, []).append(link)
    devices, factors = feeder.devices, []
    changed = dict.fromkeys(batteries, (1.0, 1.0))
    for name, own in by_element.items():
        k, sign = feeder.driver_index[name], 1 if name.startswith("load.") else -1
        if k >= len(devices.names):
            factors += own
            continue
        base = {"kw": sign * devices.kw[k], "kvar": sign * devices.kvar[k]}
        if name in circuit.stores:
            base["kw"] = circuit.stores[name].inverter.pmpp_kw
        elif name.startswith("storage.") and not own[0].actual:
            # A balanced case's own battery has no rating but its power, which may be a charge.
            if not base["kw"]:
                raise ValueError(f"{name} has no power for a multiplier. Give its profile in kW.")
            own = [replace(link, scale=link.scale * np.sign(base["kw"])) for link in own]
        elif isinstance(inverter := devices.equipment[k], Inverter):
            if not inverter.dc_kw and any(link.actual for link in own):
                raise ValueError(f"{name} has no irradiance to scale to its profile. Set it to 1.")
            base["kw"] = inverter.dc_kw
        elif zero := {link.quantity or "kw" for link in own if link.actual and link.scale}:
            zero = {quantity for quantity in zero if not base[quantity]}
            if "kw" in zero:
                base = {"kw": 1.0, "kvar": base["kvar"] or circuit.kvar_per_kw.get(name, 0.0)}
            base["kvar"] = base["kvar"] or float("kvar" in zero)
            if zero:
                changed[name] = base["kw"], base["kvar"]
        own = [
            replace(link, scale=link.scale / (base[link.quantity or "kw"] or 1.0), actual=False)
            if link.actual
            else link
            for link in own
        ]
        factors += _merged(own, has_vars=bool(base["kvar"]))
    return with_powers(feeder, changed), factors


def _merged(links: list[Link], *, has_vars: bool) -> list[Link]:
    """One factor in place of two equal ones, which halves what the engine reads."""
    if [link.quantity for link in links] != ["kw", "kvar"]:
        return links
    kw, kvar = links
    alike = kw.course is kvar.course and kw.column == kvar.column
    alike = alike and bool(np.isclose(kw.scale, kvar.scale, rtol=1e-13, atol=0))
    return [replace(kw, quantity="")] if alike or not has_vars else links
