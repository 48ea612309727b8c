"""Hosting capacity against closed forms, and against a plain loop over OpenDSS."""

from functools import cache

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import appf_uq as uq
from appf_uq.model.criteria import BLAMES
from appf_uq.opendss import read_script
from appf_uq.questions.added_der import crossings
from appf_uq.questions.added_der.sites import Placements, Sites
from appf_uq.questions.hosting import map_buses
from appf_uq.samplers import Normal, Uniform
from tests.study.small_studies import DROP, factor_at, resistor_study

REGULATED = """
New Circuit.regulated basekv=12.47 pu=1.0 bus1=grid MVAsc3=200 MVAsc1=180
New Linecode.wire nphases=3 units=km r1=0.6 x1=0.5 r0=1.1 x0=1.4 c1=0 c0=0 normamps=125
New Transformer.reg phases=3 buses=[grid head] kvs=[12.47 12.47] kvas=[20000 20000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=123.5 band=2 ptratio=60 ctprim=100 r=3 x=2
New Line.a bus1=head bus2=a linecode=wire length=3 units=km
New Line.b bus1=a bus2=b linecode=wire length=3 units=km
New Line.c bus1=b bus2=c linecode=wire length=3 units=km
New Load.a bus1=a kv=12.47 kw=700 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.b bus1=b kv=12.47 kw=600 pf=0.95 vminpu=0.7 vmaxpu=1.3
New Load.c bus1=c kv=12.47 kw=500 pf=0.95 vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[12.47]
CalcVoltageBases
"""
VOLTAGE_ONLY = uq.Limits(loading_pu=None)
AT_HIGH_LIMIT = -factor_at(1.05)
"""The net export, over the 100 kW of demand, at which the resistor feeder reaches 1.05 pu."""


@cache
def regulated_study(**options):
    inputs = {"demand": uq.vary("load.*", Uniform(0.3, 1.0))}
    return uq.Study(read_script(REGULATED), inputs, **options)


def hosting(study, der=None, **options):
    usual = {"map_buses": False, "rng": 1, "threads": 1, "kind": "new_or_worsened"}
    limits = ["overvoltage", "undervoltage", "thermal", "unbalance"]
    return study.hosting_capacity(der, **usual | {"criteria": limits} | options)


def demands(result):
    return np.array([result.placement(k)[1].iloc[0] for k in result.placements().index])


def test_capacity_and_curve_match_the_closed_form():
    study = resistor_study(Uniform(0.2, 1.2), limits=VOLTAGE_ONLY)
    result = hosting(study, risk=0.2, max_penetration=3, map_buses=True, map_max_kw=400)
    found, exact = result.capacity, AT_HIGH_LIMIT + 0.2 + 0.2
    assert found.penetration == pytest.approx(exact, rel=0.015)
    assert found.ci_low < exact < found.ci_high < found.ci_low + 0.1
    assert (found.limit, found.place) == ("overvoltage", "home.1")
    assert found.kw == pytest.approx(100 * found.penetration)
    assert result.minimum.penetration == pytest.approx(AT_HIGH_LIMIT + 0.2, rel=0.015)
    assert result.maximum.penetration == pytest.approx(AT_HIGH_LIMIT + 1.2, rel=0.015)

    curve = result.risk_curve()
    expected = np.clip(curve.index - AT_HIGH_LIMIT - 0.2, 0, 1)
    assert (abs(curve["probability"] - expected) < crossings.RESOLUTION * curve.index).all()
    assert ((curve["ci_low"] <= expected) & (expected <= curve["ci_high"])).all()
    assert curve["overvoltage"].equals(curve["probability"])

    home = result.buses().loc["home"]
    assert home["capacity_kw"] == pytest.approx(100 * exact, rel=0.03)
    assert home["ci_low_kw"] < 100 * exact < home["ci_high_kw"]


@pytest.mark.parametrize(("risk", "count"), [(0.05, 1000), (0.05, 71), (0.05, 72), (0.9, 20)])
def test_ranks_are_the_binomial_order_statistics(risk, count):
    middle, low, high = crossings.ranks(risk, count)
    assert (middle - 1) / count <= risk < middle / count
    law = stats.binom(count, risk)
    assert law.cdf(low - 1) <= 0.025 < law.cdf(low)
    assert law.sf(high - 1) <= 0.025 < law.sf(high - 2)


def test_charging_is_bound_by_the_wire():
    found = hosting(resistor_study(0.5, limits=(0.8, 1.2)), uq.EVCharger(7), placements=5).capacity
    assert found.kw == pytest.approx(130 * (1 - 0.4 * 0.130) - 50, rel=0.011)
    assert (found.limit, found.place) == ("thermal", "line.wire")


@pytest.mark.parametrize("kind", BLAMES)
def test_each_sample_is_judged_against_itself_without_the_der(kind):
    study = resistor_study(Uniform(1.0, 1.4), limits=VOLTAGE_ONLY)
    result = hosting(study, uq.EVCharger(7), kind=kind, placements=60, max_penetration=1)
    demand, table = demands(result), result.placements()
    before_pu = (1 + np.sqrt(1 - 4 * DROP * demand)) / 2
    existing = before_pu < 0.95
    assert 20 < existing.sum() < 40
    assert table["violated_before"].tolist() == existing.tolist()
    to_limit, to_worse = factor_at(0.95) - demand, factor_at(before_pu - 0.005) - demand
    expected = {
        "new": np.where(existing, np.inf, to_limit),
        "new_or_worsened": np.where(existing, to_worse, to_limit),
        "significant": np.maximum(to_limit, to_worse),
    }[kind]
    assert (table["passed"] <= expected + 1e-3).all()
    assert (expected <= table["crossed"] + 1e-3).all()
    assert np.isinf(table["crossed"]).tolist() == np.isinf(expected).tolist()


def test_a_risk_that_is_never_passed_gives_a_lower_bound():
    result = hosting(resistor_study(0.5), placements=100, max_penetration=0.3)
    found = result.capacity
    assert (found.penetration, found.ci_low, found.ci_high) == pytest.approx((0.3, 0.3, np.inf))
    assert found.limit is result.maximum.limit is None
    assert "more than 30 kW" in str(result)
    assert result.binding().empty


def test_voltage_collapse_is_a_crossing():
    # The home's constant power is just short of the nose, at a factor of 1 / (4·DROP).
    limits = uq.Limits(low_pu=None, loading_pu=None)
    study = resistor_study(Uniform(6.0, 6.1), limits=limits)
    result = hosting(study, uq.EVCharger(7), placements=4, max_penetration=10)
    assert (result.capacity.limit, result.unsolved) == ("no solution", 4)
    assert 100 * (1 / (4 * DROP) - 6.1) < result.minimum.kw <= result.maximum.kw < np.inf
    last = result.risk_curve().iloc[-1]
    assert (last["probability"], last["ci_low"]) == (1, pytest.approx(0.025 ** (1 / 4)))
    assert "collapsed" in str(result)


def test_a_feeder_that_often_collapses_without_der_hosts_none():
    study = resistor_study(Uniform(0, 8), limits=VOLTAGE_ONLY)
    result = hosting(study, placements=40, max_penetration=9.9)
    failing = int(np.sum(demands(result) > 1 / (4 * DROP)))
    assert result.unsolved == failing > 4
    assert result.risk_curve()["probability"].iloc[0] == failing / 40
    assert (result.capacity.kw, result.capacity.limit) == (0, "no solution")
    assert result.lowest["capacity_kw"] == 0
    with pytest.raises(ValueError, match="even without added DER"):
        hosting(resistor_study(20.0), placements=2)


def test_placements_that_hunt_within_the_limits_are_safe():
    script = REGULATED + (
        "New Capacitor.c bus1=c kv=12.47 kvar=1500 states=[0]\n"
        "New CapControl.c capacitor=c element=line.c terminal=2 type=voltage ptratio=60 "
        "on=119 off=120\n"
    )
    inputs = {"demand": uq.vary("load.*", Uniform(0.3, 0.4))}
    study = uq.Study(
        read_script(script), inputs, limits=uq.Limits(low_pu=0.5, high_pu=1.5, loading_pu=None)
    )
    result = hosting(study, uq.EVCharger(300), customers="c", placements=80, max_penetration=4)
    assert any("hunting" in status for status in result.statuses)
    assert result.unsolved == 0
    assert result.risk_curve().iloc[-1]["probability"] == 0
    assert result.risk_curve().iloc[-1]["ci_high"] < 0.05


class PlainOpenDss:
    """The regulated circuit, solved one sample at a time with none of the product's code."""

    def __init__(self):
        self.dss = opendssdirect.NewContext()
        self.dss.Commands(REGULATED)
        for bus in "abc":
            self.dss.Command(f"New Generator.{bus} bus1={bus} kv=12.47 kw=0 pf=1 vmaxpu=2")
        self.dss.Command("Set tolerance=1e-10 maxiterations=200 maxcontroliter=100")
        self.dss.Solution.Solve()
        self.start = self.dss.RegControls.TapNumber()
        self.excess(0.65, {})
        self.start = self.dss.RegControls.TapNumber()

    def excess(self, demand, pv_kw):
        dss = self.dss
        if not pv_kw:  # The added DER come on where the taps have settled without them.
            dss.RegControls.TapNumber(self.start)
        dss.Solution.LoadMult(demand)
        for bus in "abc":
            dss.Command(f"Edit Generator.{bus} kw={pv_kw.get(bus, 0)} pf=1")
        dss.Solution.Solve()
        magnitudes, amperes = np.array(dss.Circuit.AllBusMagPu()), []
        for line in "abc":
            dss.Circuit.SetActiveElement(f"line.{line}")
            amperes.append(max(dss.CktElement.CurrentsMagAng()[::2]))
        return np.r_[magnitudes - 1.05, 0.95 - magnitudes, (np.array(amperes) / 125 - 1) / 10]

    def violates(self, demand, pv_kw):
        before, after = self.excess(demand, {}), self.excess(demand, pv_kw)
        return bool(np.any(after > np.where(before > 0, before + 0.005, 0)))


def pv_kw(units):
    return {unit.customer.removeprefix("load."): unit.kw for unit in units}


def test_placements_agree_with_a_plain_opendss_loop():
    result, opendss = hosting(regulated_study(), placements=24, max_penetration=3), PlainOpenDss()
    table = result.placements()
    crossing = table[table["limit"] == result.capacity.limit]
    assert len(crossing) > 12
    for k, demand in zip(table.index, demands(result), strict=True):
        for level in np.linspace(0, table["passed"][k], 8)[1:]:
            sizes_kw = pv_kw(result.placement(k, level)[0])
            assert sum(sizes_kw.values()) == pytest.approx(level * 1800)
            assert not opendss.violates(demand, sizes_kw)
        if k in crossing.index:
            assert opendss.violates(demand, pv_kw(result.placement(k)[0]))


def test_a_violation_that_a_tap_undoes_is_found():
    opendss = PlainOpenDss()
    study = regulated_study().replace(inputs={"demand": uq.vary("load.*", 0.5)})
    sizes_kw = np.arange(10, 1500, 10.0)
    violating = np.array([opendss.violates(0.5, {"c": kw}) for kw in sizes_kw])
    first_kw = sizes_kw[violating.argmax()]
    assert not violating[violating.argmax() :].all()
    found = hosting(study, placements=1, customers="c", map_buses="c", map_samples=1)
    assert found.capacity.kw == pytest.approx(first_kw, rel=0.02)
    assert found.buses().loc["c", "capacity_kw"] == pytest.approx(first_kw, rel=0.02)


def test_threads_change_nothing_beyond_the_resolution():
    options = {"placements": 300, "map_buses": True, "map_samples": 20}
    first = hosting(regulated_study(), **options)
    second = hosting(regulated_study(), **options, threads=2)
    pd.testing.assert_frame_equal(
        first.placements(), second.placements(), rtol=crossings.RESOLUTION
    )
    pd.testing.assert_frame_equal(first.buses(), second.buses(), rtol=crossings.RESOLUTION)
    assert hosting(regulated_study(), **options, rng=2).capacity != first.capacity
    assert first.buses()["capacity_kw"].is_monotonic_decreasing


def test_inverter_functions_raise_the_capacity():
    study = regulated_study(controls="frozen")
    plain, absorbing, volt_var = (
        hosting(study, der, buses=["b", "C"], placements=80).capacity.kw
        for der in (uq.PV(200), uq.PV(200, power_factor=-0.95), uq.PV(200, kva=220, volt_var="B"))
    )
    assert min(absorbing, volt_var) > 1.1 * plain


def test_output_may_be_a_number_a_law_or_an_input():
    study = resistor_study(Uniform(0.4, 0.8), limits=VOLTAGE_ONLY)
    for output in (0.5, Uniform(0.5, 1), "DEMAND"):
        result = hosting(study, output=output, placements=10, max_penetration=5)
        demand, share = np.array([result.placement(k)[1] for k in range(10)]).T
        exact, table = (AT_HIGH_LIMIT + demand) / share, result.placements()
        assert ((table["passed"] < exact) & (exact < table["crossed"] + 1e-3)).all()
    assert share.tolist() == demand.tolist()


def test_added_wind_follows_the_studys_wind_speed():
    feeder = resistor_study().feeder.with_der([uq.Wind(1e-3, customer="home", name="old")])
    study = uq.Study(feeder, {"wind": uq.vary("generator.old:speed", 9.0)}, limits=VOLTAGE_ONLY)
    found = hosting(study, uq.Wind(50), output="wind", placements=2, max_penetration=8).capacity
    share = (9**3 - 3**3) / (12**3 - 3**3)
    assert found.penetration == pytest.approx((AT_HIGH_LIMIT + 1) / share, rel=0.011)


@given(st.lists(st.floats(0.1, 100), min_size=1, max_size=8), st.floats(0, 500), st.floats(0, 500))
def test_placements_nest_and_add_up(typical_kw, total_kw, more_kw):
    sites = Sites((uq.PV(1),) * len(typical_kw), np.array(typical_kw), 1.0)
    placements, rows = Placements(sites, Uniform(0.5, 1.5), 1, np.arange(3)), np.arange(3)
    less, more = (placements.kw(rows, np.full(3, kw)) for kw in (total_kw, total_kw + more_kw))
    np.testing.assert_allclose(less.sum(axis=1), total_kw, atol=1e-9)
    assert (less >= 0).all()
    assert (more >= less - 1e-9).all()


def test_every_site_is_as_likely_to_come_first():
    sites, rows = Sites((uq.PV(1),) * 4, np.array([1.0, 2, 4, 8]), 1.0), np.arange(800)
    first = Placements(sites, Uniform(0.5, 1.5), 1, rows).kw(rows, np.full(800, 0.1)) > 0
    assert stats.chisquare(first.sum(axis=0)).pvalue > 0.001


def test_customers_set_the_demand_and_progress_ends_at_its_total():
    calls = []
    result = hosting(
        regulated_study(),
        exclude="A",
        placements=9,
        map_buses=2,
        progress=lambda *at: calls.append(at),
    )
    assert result.demand_kw == 1100
    assert set(pv_kw(result.placement(0, 3)[0])) == {"b", "c"}
    assert calls == sorted(calls)
    assert calls[-1] == (9 + 2, 9 + 2)


def test_a_partial_map_stands_for_buses_of_the_same_kind():
    feeder = uq.example_feeder()
    buses = map_buses.choose_buses(feeder, 12)
    nearest, topology = map_buses.nearest_solved(feeder, buses), feeder.topology
    phases = dict(zip(topology.buses, np.bincount(topology.node_bus), strict=True))
    assert len(buses.solved) == 12 < len(nearest)
    assert all(nearest[bus] == bus for bus in buses.solved)
    assert all(phases[bus] == phases[origin] for bus, origin in nearest.items())
    assert not any(bus.endswith(("_lv", "_homes")) for bus in nearest)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 5}, "between 0 and 1"),
        ({"placements": 0}, "placements must be a whole number"),
        ({"placements": 1e9}, "placements must be a whole number"),
        ({"max_penetration": 20}, "0.3 for 30%"),
        ({"der": "pv"}, "must be a record"),
        ({"der": uq.PV(5, bus="a")}, "takes no bus"),
        ({"buses": "a"}, "size of a unit"),
        ({"buses": "a", "customers": "a"}, "not both"),
        ({"customers": "d"}, "matches no enabled load"),
        ({"exclude": "*"}, "None of the chosen customers"),
        ({"map_buses": "haed"}, "Did you mean"),
        ({"map_max_kw": -1}, "positive"),
        ({"sizes": Normal(1, 0.1)}, "must be positive"),
        ({"output": "sun"}, "not an input of the study"),
        ({"kind": "any"}, "not one of"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        hosting(regulated_study(), **options)
