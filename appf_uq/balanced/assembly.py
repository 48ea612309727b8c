"""From a balanced case in per unit to a Feeder in SI units, with its base case solved."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import chain, compress

import numpy as np
from scipy import sparse

from appf_uq.balanced import newton
from appf_uq.balanced.case import Array, Branches, Case, Injections, Slack, pi_branches
from appf_uq.balanced.guesses import couplings, dc_guesses
from appf_uq.base.words import counted, listing
from appf_uq.grid.devices import UNLIMITED_KVAR, Devices, VoltageHold
from appf_uq.grid.elements import Elements, Source
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.laws import zip_law
from appf_uq.grid.topology import components, incidence
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.reading.base_case import MAX_NODES

# Reactances that stand for none, on the base of the case's total power.
_SLACK_PU = 1e-9
_TIE_PU = 1e-8
_LEAST_TOTAL_MVA = 0.1
_SAME_SET_POINT_PU = 1e-5
_UNREACHABLE = 1e3
_OR_WITHOUT = " Or read it with var limits off."
WITHOUT_VAR_LIMITS = "The generators' var limits are not enforced"


def feeder_of(case_of: Callable[[bool], Case], var_limits: bool | None) -> Feeder:
    """By default with the var limits that the case states, unless it cannot be solved with them."""
    try:
        return _feeder(case_of(var_limits is not False), var_limits is not False)
    except FeederError as error:
        if var_limits is not None:
            raise
        cause = str(error).removesuffix(_OR_WITHOUT)
    feeder = _feeder(case_of(False), False)
    finding = f"{WITHOUT_VAR_LIMITS}, since the case cannot be solved with them: {cause}"
    return replace(feeder, findings=(finding,), notes=(finding, *feeder.notes))


def check_size(buses: int) -> None:
    if buses > MAX_NODES:
        raise FeederError(f"It has {buses:,} buses; the limit is {MAX_NODES:,}. Split it.")


def _feeder(case: Case, var_limits: bool) -> Feeder:
    count, base_v = len(case.buses), case.base_kv * 1e3 / np.sqrt(3)
    units = _joined(case.injections)
    total_mva = max(abs(units.demand_mva).sum(), _LEAST_TOTAL_MVA)
    groups = [_stiffened(group, total_mva / _TIE_PU) for group in case.branches]
    busbar = components(np.vstack([_ties(group) for group in groups]), count)
    slacks = _one_to_a_busbar(case, busbar)
    fed = np.array([slack.bus for slack in slacks])
    island = components(couplings(groups)[0], count)
    live = np.isin(island, island[fed])
    units = _gathered_holders(case, units, busbar, fed)
    earthed = np.column_stack([fed, np.full_like(fed, -1)])
    impedances = pi_branches([slack.name for slack in slacks], earthed, np.zeros(len(fed)))
    elements = _elements(
        [_stiffened(impedances, total_mva / _SLACK_PU), *groups], base_v, total_mva
    )
    limits_pu = case.voltage_limits_pu
    feeder = Feeder(
        name=case.name,
        path=case.path,
        nodes=tuple(f"{bus}.1" for bus in case.buses),
        base_v=base_v,
        base_case_v=np.zeros(count, complex),
        live=live,
        elements=elements,
        sources=tuple(_source(slack, k, elements, base_v) for k, slack in enumerate(slacks)),
        devices=replace(_devices(units, base_v, var_limits), ratings_kw=case.ratings_kw),
        coordinates=tuple(case.coordinates),
        phases_per_node=3,
        voltage_limits_pu=np.where((limits_pu > 0) & (limits_pu < 2), limits_pu, np.nan),
    )
    script = f"! Balanced case {' '.join(case.name.split())} {_digest(feeder, slacks)}\n"
    feeder = _solved(feeder, _guesses(case, groups, units, slacks, busbar, live), var_limits)
    feeder = _with_held_vars(feeder, units)
    notes = (*case.notes, *_notes(case, feeder, units, slacks))
    return replace(feeder, notes=notes, snapshot_script=script)


def _joined(parts: Sequence[Injections]) -> Injections:
    columns = ([getattr(part, each.name) for part in parts] for each in fields(Injections)[1:])
    return Injections(
        [name for part in parts for name in part.names], *map(np.concatenate, columns)
    )


def _stiffened(group: Branches, admittance_mva: float) -> Branches:
    scale = np.where(group.ideal, admittance_mva, 1.0)[:, None, None]
    return replace(group, series_mva=group.series_mva * scale)


def _ties(group: Branches) -> Array:
    """The pairs of buses that have one voltage."""
    unity = group.series_mva[:, 0, 0] == -group.series_mva[:, 0, 1]
    return group.buses[group.ideal & unity, :2]


def _conflict(case: Case, bus: int, first: str, second: str) -> FeederError:
    return FeederError(
        f"{first} and {second} hold different voltages at bus {case.buses[bus]}, or at buses that "
        "closed switches join to it. Give them the same set-point."
    )


def _one_to_a_busbar(case: Case, busbar: Array) -> list[Slack]:
    kept: dict[int, Slack] = {}
    for slack in case.slacks:
        first = kept.setdefault(busbar[slack.bus], slack)
        turn = 1 if slack.has_angle else first.voltage_pu / abs(first.voltage_pu)
        if abs(first.voltage_pu - slack.voltage_pu * turn) > _SAME_SET_POINT_PU:
            raise _conflict(case, slack.bus, first.name, slack.name)
    return list(kept.values())


def _gathered_holders(case: Case, units: Injections, busbar: Array, fed: Array) -> Injections:
    """Those of one busbar sit on one of its buses, and those beside a slack hold nothing."""
    buses, holds = units.buses.copy(), units.holds.copy()
    leaders = {busbar[s.bus]: (s.name, s.bus, abs(s.voltage_pu)) for s in case.slacks}
    for k in np.flatnonzero(~np.isnan(holds[:, 0])).tolist():
        own = (units.names[k], buses[k], holds[k, 0])
        name, buses[k], target_pu = leaders.setdefault(busbar[buses[k]], own)
        if abs(target_pu - holds[k, 0]) > _SAME_SET_POINT_PU:
            raise _conflict(case, buses[k], name, units.names[k])
    idle = np.isin(busbar[buses], busbar[fed])
    holds[idle] = np.nan
    return replace(units, buses=np.where(idle, units.buses, buses), holds=holds)


def _elements(groups: Sequence[Branches], base_v: Array, total_mva: float) -> Elements:
    def by_conductor(arrays: Iterable[Array]) -> Array:
        return np.concatenate([each.ravel() for each in arrays])

    widths = by_conductor(np.full(len(group.names), group.buses.shape[1]) for group in groups)
    start = np.append(0, np.cumsum(widths))
    owner = np.repeat(np.arange(len(widths)), widths)
    nodes = by_conductor(group.buses for group in groups).astype(np.intp)
    volts = base_v[np.where(nodes < 0, nodes[start[owner]], nodes)]
    row_start = np.append(0, np.cumsum(widths[owner]))
    rows = np.repeat(np.arange(len(nodes)), widths[owner])
    columns = start[owner[rows]] + np.arange(len(rows)) - row_start[rows]

    def siemens(blocks: Iterable[Array]) -> sparse.csr_array:
        values = by_conductor(blocks) * 1e6 / (volts[rows] * volts[columns])
        return sparse.csr_array((values, (rows, columns)), shape=(len(nodes), len(nodes)))

    rating_mva = by_conductor(group.rating_mva for group in groups)
    rated = by_conductor(np.isfinite(group.rating_mva.min(axis=1)) for group in groups)
    # A stand-in keeps a branch without a limit among those whose loading can be asked for.
    stand_in_mva = total_mva * np.where(rated[owner], _UNREACHABLE, 1)
    return Elements(
        names=tuple(name for group in groups for name in group.names),
        conductor_start=start,
        conductor_node=nodes,
        conductor_terminal=np.arange(len(nodes)) - start[owner] + 1,
        conductor_rating_a=np.where(np.isinf(rating_mva), stand_in_mva, rating_mva) * 1e6 / volts,
        rated=rated,
        lossy=by_conductor(~group.ideal & (group.buses[:, 1] >= 0) for group in groups),
        primitive_s=siemens(group.series_mva + group.shunt_mva for group in groups),
        length_km=by_conductor(group.length_km for group in groups),
        over_nameplate=(1.0,),
        shunt_s=siemens(group.shunt_mva for group in groups),
    )


def _source(slack: Slack, element: int, elements: Elements, base_v: Array) -> Source:
    conductor = elements.conductor_start[element]
    current_a = elements.primitive_s[conductor, conductor] * slack.voltage_pu * base_v[slack.bus]
    nodes, currents_a = np.array([slack.bus, -1], np.intp), np.array([current_a, -current_a])
    return Source(slack.name, nodes, currents_a, element, abs(slack.voltage_pu))


def _devices(units: Injections, base_v: Array, var_limits: bool) -> Devices:
    shares, law_index = np.unique(units.shares, axis=0, return_inverse=True)
    laws = [
        zip_law((pz, pi, 1 - pz - pi), (qz, qi, 1 - qz - qi)) for pz, pi, qz, qi in shares.tolist()
    ]
    limits_kvar = _limits_kvar(units) if var_limits else [-UNLIMITED_KVAR, UNLIMITED_KVAR]
    limits = np.broadcast_to(limits_kvar, (len(units.names), 2)).tolist()
    holds = zip(units.holds[:, 0].tolist(), limits, strict=True)
    return Devices(
        names=tuple(units.names),
        kw=units.demand_mva.real * 1e3,
        kvar=units.demand_mva.imag * 1e3,
        law_index=law_index.ravel(),
        laws=tuple(laws),
        equipment=tuple(VoltageHold(pu, *kvar) if pu > 0 else None for pu, kvar in holds),
        port_start=np.arange(len(units.names) + 1),
        port_nodes=np.column_stack([units.buses, np.full_like(units.buses, -1)]).astype(np.intp),
        port_base_v=base_v[units.buses],
    )


def _limits_kvar(units: Injections) -> Array:
    return np.clip(units.holds[:, 1:] * 1e3, -UNLIMITED_KVAR, UNLIMITED_KVAR)


def _digest(feeder: Feeder, slacks: Sequence[Slack]) -> str:
    """Of all that defines the case. Single precision hides the last bits, which machines vary."""
    elements, devices = feeder.elements, feeder.devices
    words = (feeder.nodes, elements.names, devices.names, devices.laws, devices.equipment)
    digest = hashlib.sha256(repr(words).encode())
    for numbers in (
        *(feeder.base_v, feeder.voltage_limits_pu, [slack.voltage_pu for slack in slacks]),
        *(elements.conductor_node, elements.conductor_rating_a, elements.primitive_s.data),
        *(elements.length_km, devices.kw, devices.kvar, devices.law_index, devices.port_nodes),
    ):
        digest.update((np.nan_to_num(np.asarray(numbers, np.complex64), nan=-1) + 0).tobytes())
    return digest.hexdigest()


def _guesses(
    case: Case,
    groups: Sequence[Branches],
    units: Injections,
    slacks: Sequence[Slack],
    busbar: Array,
    live: Array,
) -> Iterator[Array]:
    """The ends of a tie must start at one voltage, or its current would swamp the first step."""
    slack_pu, held_pu = np.full(len(live), np.nan, complex), np.full(len(live), np.nan)
    slack_pu[busbar[[slack.bus for slack in slacks]]] = [slack.voltage_pu for slack in slacks]
    holding = ~np.isnan(units.holds[:, 0])
    held_pu[busbar[units.buses[holding]]] = units.holds[holding, 0]
    slack_pu, held_pu = slack_pu[busbar], held_pu[busbar]
    demand_mw = np.bincount(units.buses, units.demand_mva.real, len(live))
    own = []
    if case.guess_pu is not None and (abs(case.guess_pu[live]) > 0).all():
        guess_pu = case.guess_pu[np.unique(busbar, return_index=True)[1][busbar]]
        guess_pu = np.where(np.isnan(held_pu), guess_pu, held_pu * np.exp(1j * np.angle(guess_pu)))
        own.append(np.where(np.isnan(slack_pu), guess_pu, slack_pu))
    return chain(own, dc_guesses(groups, live, slack_pu, held_pu, demand_mw))


def _solved(feeder: Feeder, guesses_pu: Iterable[Array], var_limits: bool) -> Feeder:
    for guess_pu in guesses_pu:
        guess_v: Array = guess_pu * feeder.base_v
        solved = newton.with_base_case(replace(feeder, base_case_v=guess_v))
        if np.isfinite(solved.base_case_v).all():
            return solved
    raise FeederError(
        "Newton's method finds no solution of the base case. Check the units of its loads and "
        f"impedances, and that the network can carry its load.{_OR_WITHOUT * var_limits}"
    )


def _with_held_vars(feeder: Feeder, units: Injections) -> Feeder:
    """The generators of one bus take the same share of their ranges, or else equal parts."""
    holders = np.flatnonzero(~np.isnan(units.holds[:, 0]) & feeder.live[units.buses])
    elements, devices, voltage_v = feeder.elements, feeder.devices, feeder.base_case_v
    conductors = incidence(elements.conductor_node[:, None], len(voltage_v))
    current_a = conductors.T @ (elements.primitive_s @ (conductors @ voltage_v))
    needed_kvar = (voltage_v * current_a.conj()).imag / 1e3
    ports = np.flatnonzero(feeder.live[units.buses])
    demand = newton.bus_demand(feeder, ports, lambda _: units.demand_mva[ports] * 1e3)
    needed_kvar[feeder.live] += demand(abs(voltage_v / feeder.base_v)[feeder.live]).imag
    buses, limits_kvar = units.buses[holders], _limits_kvar(units)[holders]

    def of_bus(values: Array) -> Array:
        return np.bincount(buses, values, len(voltage_v))[buses]

    span = np.maximum(limits_kvar[:, 1] - limits_kvar[:, 0], 1e-9)
    # One without a limit starts from no vars, and takes what the others leave.
    start = np.where(of_bus(span) < UNLIMITED_KVAR / 2, limits_kvar[:, 0], 0.0)
    start = np.clip(start, *limits_kvar.T)
    kvar = devices.kvar.copy()
    kvar[holders] = -start - (needed_kvar[buses] - of_bus(start)) * span / of_bus(span)
    return replace(feeder, devices=replace(devices, kvar=kvar))


def _notes(case: Case, feeder: Feeder, units: Injections, slacks: Sequence[Slack]) -> Iterator[str]:
    if dead := list(compress(case.buses, ~feeder.live)):
        yield f"No slack reaches these buses, so they are left out: {listing(dead)}."
    if spare := [slack.name for slack in case.slacks if slack not in slacks]:
        yield f"These share their bus with another slack, which stands for them: {listing(spare)}."
    if len(slacks) > 1:
        yield (
            f"Head power and reverse flow are the sum over {len(slacks)} slacks. Export at one of "
            "them can hide behind import at another."
        )
    least, most = _limits_kvar(units).T
    output_kvar, margin_kvar = -feeder.devices.kvar, 1e-3 * abs(units.demand_mva).sum()
    past = (output_kvar < least - margin_kvar) | (output_kvar > most + margin_kvar)
    if names := list(compress(units.names, past & feeder.live[units.buses])):
        yield (
            f"The base case takes {counted(len(names), 'generator')} past a var limit: "
            f"{listing(names)}."
        )
