"""pandapower's transformers with two and three windings."""

from dataclasses import replace

import numpy as np

from appf_uq.balanced.case import Array, Branches, eliminated, pi_branches, real_rating
from appf_uq.balanced.tables import Net, Table

_SIDES = ("hv", "mv", "lv")
_SHORTEST_ARM = 1e-8
"""Of the longest in a star. An arm of no impedance could not be reduced."""


def two_winding(net: Net) -> Branches:
    table, buses = net.connected(net["trafo"].in_service(), "hv_bus", "lv_bus")
    rated_pu = np.column_stack([table.positive("vn_hv_kv"), table.positive("vn_lv_kv")])
    rated_pu /= net.base_kv[buses]
    turns = rated_pu + 0j
    for changer in ("tap", "tap2"):
        turns *= _taps(net, table, changer, ("hv", "lv"))
    turns[:, 0] *= np.exp(1j * np.radians(table.numbers("shift_degree", 0.0)))
    parallel, sn_mva = table.positive("parallel", 1.0), table.positive("sn_mva")
    impedance_pu = _short_circuit_pu(table, "") / (sn_mva * parallel)
    parts = table.pair("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", 0.5)
    hv_part_pu = impedance_pu.real * parts.real + 1j * impedance_pu.imag * parts.imag
    core_mva = _core_mva(table, sn_mva) * parallel
    names = table.names("transformer.")
    branches = _windings(net, names, buses, turns, impedance_pu, hv_part_pu, core_mva)
    rating_mva = _nameplate_mva(sn_mva) * parallel * table.positive("df", 1.0) * allowed(table)
    branches = replace(branches, rating_mva=rating_mva[:, None] / rated_pu)
    return net.switched(branches, table, "t")


def three_winding(net: Net) -> Branches:
    """Three two-winding transformers meet in a star point, which is then reduced away."""
    table = net["trafo3w"].in_service()
    names, buses = table.names("transformer.3w"), net.buses(table, *(f"{s}_bus" for s in _SIDES))
    sn_mva = np.column_stack([table.positive(f"sn_{side}_mva") for side in _SIDES])
    rated_pu = np.column_stack([table.positive(f"vn_{side}_kv") for side in _SIDES])
    rated_pu /= net.base_kv[buses]
    # The tests are from hv to mv, from mv to lv and from lv to hv, each at the smaller rating.
    tests_pu = np.column_stack([_short_circuit_pu(table, f"_{side}") for side in _SIDES])
    tests_pu /= np.minimum(sn_mva, np.roll(sn_mva, -1, axis=1))
    arms_pu = tests_pu.sum(axis=1, keepdims=True) / 2 - np.roll(tests_pu, -1, axis=1)
    shortest_pu = _SHORTEST_ARM * abs(arms_pu).max(axis=1, keepdims=True, initial=0)
    table.refuse(shortest_pu[:, 0] == 0, "its short-circuit voltages are zero. Give them.")
    arms_pu = np.where(abs(arms_pu) < shortest_pu, 1j * shortest_pu, arms_pu)
    taps, at_star = _taps(net, table, "tap", _SIDES), table.flags("tap_at_star_point")[:, None]
    lag_rad = np.radians(np.column_stack([table.numbers(f"shift_{s}_degree", 0) for s in _SIDES]))
    outer = rated_pu * np.where(at_star, 1, taps) * np.exp(-1j * lag_rad)
    inner = np.where(at_star, 1 / taps, 1)
    loss_side = table.texts("loss_side", str(net.options.get("trafo3w_losses", "hv")).lower())
    table.refuse(~np.isin(loss_side, [*_SIDES, "star"]), "loss_side must be hv, mv, lv or star.")

    series, shunt = np.zeros((2, len(table), 4, 4), complex)
    shunt[:, 3, 3] = _core_mva(table, sn_mva[:, 0]) * (loss_side == "star")
    is_on = net.bus_is_on[buses] & ~net.neglected(table, buses, "t3")
    for k, side in enumerate(_SIDES):
        core_mva = _core_mva(table, sn_mva[:, k]) * (loss_side == side) * is_on[:, k]
        turns, z = np.column_stack([outer[:, k], inner[:, k]]), arms_pu[:, k]
        arm = _windings(net, names, buses[:, :2], turns, z, z / 2, core_mva)
        series[:, [[k], [3]], [k, 3]] += arm.series_mva
        shunt[:, [[k], [3]], [k, 3]] += arm.shunt_mva
    whole, series = (eliminated(y, 3, slice(None))[:, :3, :3] for y in (series + shunt, series))
    branches = Branches(
        names,
        buses,
        series_mva=series,
        shunt_mva=whole - series,
        lag_rad=-np.angle(outer / inner),
        rating_mva=_nameplate_mva(sn_mva) * allowed(table)[:, None] / rated_pu,
        length_km=np.zeros(len(table)),
        ideal=np.zeros(len(table), bool),
    )
    return net.switched(branches, table, "t3", ~is_on)


def allowed(table: Table) -> Array:
    """The share of its rating that a branch may carry. Zero, which means no limit, is infinite."""
    percent = table.numbers("max_loading_percent", 100.0)
    return np.where(percent > 0, percent / 100, np.inf)


def _nameplate_mva(sn_mva: Array) -> Array:
    # Converters once wrote 99999 kVA for no limit.
    return np.where(np.isclose(sn_mva, 99.999, rtol=1e-9), np.inf, real_rating(sn_mva))


def _windings(
    net: Net,
    names: list[str],
    buses: Array,
    turns: Array,
    impedance_pu: Array,
    first_part_pu: Array,
    core_mva: Array,
) -> Branches:
    """Impedances are on the windings' own voltages, which are ``turns`` times their buses'."""
    ends_mva = (core_mva / 2, core_mva / 2)
    if net.options.get("trafo_model", "t") == "t":  # The core lies between the two parts.
        second_part_pu = impedance_pu - first_part_pu
        impedance_pu = impedance_pu + first_part_pu * second_part_pu * core_mva
        per_pu = core_mva / np.where(impedance_pu == 0, 1, impedance_pu)
        near_mva = np.where(impedance_pu == 0, core_mva, second_part_pu * per_pu)
        ends_mva = (near_mva, first_part_pu * per_pu)
    square = abs(turns[:, 1]) ** 2
    ends_mva = (ends_mva[0] / square, ends_mva[1] / square)
    return pi_branches(names, buses, impedance_pu * square, ends_mva, ratio=np.divide(*turns.T))


def _short_circuit_pu(table: Table, side: str) -> Array:
    """On the rating of the test."""
    whole, real = table.numbers(f"vk{side}_percent"), table.numbers(f"vkr{side}_percent")
    table.refuse(abs(real) > abs(whole), f"vkr{side}_percent is above vk{side}_percent. Lower it.")
    return (real + 1j * np.sign(whole) * np.sqrt(whole**2 - real**2)) / 100


def _core_mva(table: Table, sn_mva: Array) -> Array:
    iron_mw, whole_mva = table.numbers("pfe_kw") / 1e3, table.numbers("i0_percent") / 100 * sn_mva
    return iron_mw - 1j * np.sqrt(np.maximum(whole_mva**2 - iron_mw**2, 0))


def _taps(net: Net, table: Table, changer: str, sides: tuple[str, ...]) -> Array:
    """(transformers, sides): the complex factor on each winding's voltage."""
    table.refuse(
        table.flags(f"{changer}_dependency_table") | table.flags("tap_dependent_impedance"),
        "values that depend on the tap through a table are not supported. Write those of the "
        "present tap into the row, and turn the dependency off.",
    )
    steps = table.numbers(f"{changer}_pos", np.nan) - table.numbers(f"{changer}_neutral", np.nan)
    steps = np.nan_to_num(steps)
    rise = steps * table.numbers(f"{changer}_step_percent", 0.0) / 100
    step_rad = np.radians(table.numbers(f"{changer}_step_degree", 0.0))
    kind = table.texts(f"{changer}_changer_type")
    if f"{changer}_changer_type" not in table:  # as before pandapower 3
        kind = np.where(table.flags(f"{changer}_phase_shifter"), "Ideal", "Ratio")
    ideal, on_side = kind == "Ideal", table.texts(f"{changer}_side")[:, None] == np.array(sides)
    table.refuse(
        ideal & (rise * step_rad != 0),
        f"an ideal phase shifter takes {changer}_step_percent or {changer}_step_degree. Keep one.",
    )
    acts = np.isin(kind, ["Ideal", "Ratio", "Symmetrical"]) & on_side.any(axis=1)
    no_angle = np.isnan(table.numbers(f"{changer}_step_degree", np.nan))
    acts &= ~(table.flags("tap_at_star_point") & no_angle)
    net.note(
        table,
        ~acts & ((rise != 0) | (steps * step_rad != 0)),
        f"{changer}_pos has no effect, as in pandapower. It needs a {changer}_changer_type, a "
        f"{changer}_side and, at a star point, a {changer}_step_degree.",
    )
    turn_rad = steps * step_rad + 2 * np.arcsin(np.clip(rise / 2, -1, 1))
    factor = np.where(ideal, np.exp(1j * turn_rad), 1 + rise * np.exp(1j * step_rad))
    table.refuse(acts & ~ideal & (factor.real <= 0), f"{changer}_pos leaves no turns. Correct it.")
    return np.where(on_side & acts[:, None], factor[:, None], 1)
