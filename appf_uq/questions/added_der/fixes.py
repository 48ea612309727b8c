"""The usual fixes of a criterion that fails at a place, as plans."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from appf_uq.base.words import counted, listing
from appf_uq.grid.controls import Regulator
from appf_uq.grid.feeder import Feeder
from appf_uq.questions.added_der.sites import Floats
from appf_uq.questions.plans.alternatives import Alternative

_SET_POINT_STEPS = {"overvoltage": -0.01, "locked_overvoltage": -0.01, "undervoltage": 0.01}
"""As a share of the set-point."""
_WIDER_BAND = 1.5
_REINFORCED_SHARE = 0.8
"""Of the change of voltage along a place's supply, the part that lies on the doubled branches."""

Failures = Sequence[tuple[str, str]]
"""Criteria, each with a place."""


def usual_fixes(feeder: Feeder, failures: Failures, moves_pu: Floats) -> dict[str, Alternative]:
    """Other settings of the regulators, doubled branches, and both, as far as there are any.

    ``moves_pu`` is how far the added DER move the voltage of each bus.
    """
    changes, doubled = dict[str, dict[str, float]](), list[str]()
    for criterion, place in failures:
        if criterion == "thermal":
            doubled += [place] * (place in feeder.branch_index)
        elif supply := _supply(feeder, place):
            doubled += _weakest(feeder, supply, moves_pu)
            changes |= _of_regulators(feeder, criterion, supply)
    # A set-point that should be both higher and lower stays.
    wanted = Counter(setting for own in changes.values() for setting in own)
    changes = {name: own for name, own in changes.items() if max(map(wanted.__getitem__, own)) == 1}
    settings = {setting: value for own in changes.values() for setting, value in own.items()}
    fixes = {" and ".join(changes): settings} if settings else {}
    if doubled := list(dict.fromkeys(doubled)):
        sizes: dict[str, float] = {f"{name}:size": 2 for name in doubled}
        fixes[f"{_branch_words(doubled)} doubled"] = sizes
        if settings:
            fixes[", with ".join(reversed(fixes))] = settings | sizes
    return {name: Alternative(settings=own) for name, own in fixes.items()}


def together(earlier: Alternative, fix: Alternative) -> Alternative:
    """Of a fix that was proposed for the feeder as the earlier fixes leave it."""
    settings = {
        name: value * earlier.settings.get(name, 1) if name.endswith(":size") else value
        for name, value in fix.settings.items()
    }
    return replace(earlier, settings={**earlier.settings, **settings})


def _supply(feeder: Feeder, place: str) -> Mapping[int, list[int]]:
    """From a place up to the source: each bus, with the closed elements from its parent."""
    topology, elements = feeder.topology, feeder.elements
    ends = {each.name: each.tapped_conductors for each in feeder.regulators}
    if place in ends:
        bus = int(topology.node_bus[elements.conductor_node[list(ends[place])].max()])
    elif (name := place.partition(".")[0]) in topology.buses:
        bus = topology.buses.index(name)
    else:
        return {}
    found, closed = {}, elements.closed[topology.edge_element]
    pairs = np.sort(topology.edges, axis=1)
    while (parent := int(topology.parent[bus])) >= 0:
        joins = closed & (pairs == sorted((bus, parent))).all(axis=1)
        found[bus], bus = topology.edge_element[joins].tolist(), parent
    return found


def _weakest(feeder: Feeder, supply: Mapping[int, list[int]], moves_pu: Floats) -> list[str]:
    buses = np.array(list(supply))
    steps_pu = np.nan_to_num(moves_pu[buses] - moves_pu[feeder.topology.parent[buses]]).clip(0)
    order = np.argsort(-steps_pu, kind="stable")
    before_pu = np.cumsum(steps_pu[order]) - steps_pu[order]
    chosen = buses[order[before_pu < _REINFORCED_SHARE * steps_pu.sum()]]
    names = (feeder.elements.names[k] for bus in chosen.tolist() for k in supply[bus])
    return [name for name in names if name in feeder.branch_index]


def _of_regulators(
    feeder: Feeder, criterion: str, supply: Mapping[int, list[int]]
) -> Iterator[tuple[str, dict[str, float]]]:
    """All phases of the nearest one are set alike."""
    banks = ([r for r in feeder.regulators if r.element in own] for own in supply.values())
    bank: list[Regulator] = next(filter(None, banks), [])
    if bank and criterion == "regulator_step":
        bands = {f"{r.name}:band": round(_WIDER_BAND * r.set_point.band_v, 2) for r in bank}
        yield f"a wider band at {_bank_words(bank)}", bands
    elif bank and (step := _SET_POINT_STEPS.get(criterion)):
        volts = {f"{r.name}:vreg": round((1 + step) * r.set_point.voltage_v, 1) for r in bank}
        yield f"a {'higher' if step > 0 else 'lower'} set-point at {_bank_words(bank)}", volts


def _bank_words(bank: Sequence[Regulator]) -> str:
    return bank[0].name + " (all phases)" * (len(bank) > 1)


def _branch_words(names: Sequence[str]) -> str:
    if len(names) <= 2:
        return listing(names)
    kinds = Counter(sorted(name.partition(".")[0] for name in names))
    return " and ".join(counted(count, kind) for kind, count in kinds.items())
