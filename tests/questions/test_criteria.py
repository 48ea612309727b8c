"""The criteria against a plain loop over OpenDSS that has none of the product's code."""

from dataclasses import replace
from functools import cache

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.commands.added_der import study_at_loads
from appf_uq.opendss import read_script
from appf_uq.questions.added_der import marching
from appf_uq.questions.added_der.crossings import capacities
from appf_uq.samplers import Uniform
from appf_uq.study.study_file import default_study
from tests.engine.oracle import WIDE_BANDS
from tests.questions.test_hosting import REGULATED

CIRCUIT = REGULATED.replace(
    "Set Volt", "New Load.lateral phases=1 bus1=b.2 kv=7.2 kw=120 vminpu=0.7 vmaxpu=1.3\nSet Volt"
)
HUNTING = REGULATED.replace("vreg=123.5", "vreg=124").replace(
    "Set Volt",
    "New Capacitor.c bus1=c kv=12.47 kvar=900\n"
    "New CapControl.c capacitor=c element=line.a type=pf on=0.93 off=-0.97\nSet Volt",
)
J1 = "J1/Master_noPV.dss"
DEMAND = {"demand": uq.vary("load.*", Uniform(0.3, 1.0))}
CRITERIA = [
    "overvoltage", "undervoltage", "thermal", "unbalance",
    "locked_overvoltage", "voltage_step", "regulator_step", "reverse_flow",
]  # fmt: skip
WITHIN_PU = 2e-5
PER_PU = {"thermal": 10, "regulator_step": 120, "reverse_flow": 10_000}
"""What an error of 1 pu in voltage does to the criteria that have other units."""
VOLT_VAR = """
New XYCurve.var npts=6 XArray=[0 0.92 0.98 1.02 1.08 2] YArray=[0.44 0.44 0 0 -0.44 -0.44]
New InvControl.plant Mode=VoltVar VVC_Curve1=var RefReactivePower=VARMAX DeltaQ_Factor=0.4
~ VarChangeTolerance=1e-5 VoltageChangeTolerance=1e-6 EventLog=no
"""
VOLT_WATT = """
New XYCurve.watt npts=4 XArray=[0 1.06 1.1 2] YArray=[1 1 0 0]
New InvControl.plant Mode=VoltWatt VoltWatt_Curve=watt DeltaP_Factor=0.2
~ ActivePChangeTolerance=1e-5 VoltageChangeTolerance=1e-6 EventLog=no
"""


def pv(bus, kva, more=""):
    """The plant, and the property that takes its power."""
    settings = f"bus1={bus} kv=12.47 kva={kva} pmpp={{kw}} irradiance=0 %cutin=0 %cutout=0"
    return f"New PVSystem.plant {settings} vminpu=0.7 vmaxpu=1.3 {more}", "irradiance"


def charger(bus, phases=1):
    settings = f"phases={phases} bus1={bus} kv={12.47 * (phases / 3) ** 0.5}"
    return f"New Load.plant {settings} kw=0 pf=1 vminpu=0.7 vmaxpu=1.3", "kw"


def phasors(flat):
    return np.asarray(flat, float).view(complex)


class PlainLoop:
    """Controls start where they settle at ``start_demand``."""

    def __init__(self, script, plant, kw, start_demand=0.65, tolerance=1e-8):
        self.dss = dss = opendssdirect.NewContext()
        dss.Commands(script)
        dss.Solution.Solve()
        self.loads = [(load.Name(), load.kW(), load.kvar()) for load in dss.Loads]
        self.kw, (definition, self.setting) = kw, plant
        self.plant = definition.split()[1]
        dss.Commands(definition.format(kw=kw))
        dss.Command(f"Set tolerance={tolerance} maxiterations=200 maxcontroliter=1000")
        self.controls = [f"regcontrol.{name}" for name in dss.RegControls.AllNames()]
        self.controls += [f"capcontrol.{each.Name()}" for each in dss.CapControls]
        self.regulators = [
            (
                f"transformer.{r.Transformer()}",
                r.PTRatio(),
                complex(r.ForwardR(), r.ForwardX()) / r.CTPrimary(),
            )
            for r in dss.RegControls
        ]
        self.half_bands = np.array([each.ForwardBand() / 2 for each in dss.RegControls])
        self.base_case = self.positions()
        self.set_demand(start_demand)
        self.solve(0)
        self.start = self.positions()

        nodes = dss.Circuit.AllNodeNames()
        index = {node: k for k, node in enumerate(nodes)}
        buses = [b for b in dss.Circuit.AllBusNames() if all(f"{b}.{k}" in index for k in "123")]
        self.phases = np.array([[index[f"{bus}.{k}"] for k in "123"] for bus in buses])
        branches = np.char.lower(dss.PDElements.AllNames())
        self.rated = np.array([self.is_rated(name) for name in branches])
        self.places = dict.fromkeys(CRITERIA, nodes) | {
            "thermal": list(branches[self.rated]),
            "unbalance": buses,
            "regulator_step": self.controls,
            "reverse_flow": ["the source"],
        }

    def is_rated(self, name):
        self.dss.Circuit.SetActiveElement(name)
        return name.startswith(("line", "transformer")) and self.dss.CktElement.NormalAmps() != 400

    def positions(self):
        dss = self.dss
        return [r.TapNumber() for r in dss.RegControls], [c.States()[0] for c in dss.Capacitors]

    def move_to(self, positions):
        if positions != self.positions():
            for regulator, tap in zip(self.dss.RegControls, positions[0], strict=True):
                regulator.TapNumber(tap)
            for bank, closed in zip(self.dss.Capacitors, positions[1], strict=True):
                bank.Close() if closed else bank.Open()

    def set_demand(self, demand):
        for name, kw, kvar in self.loads:
            self.dss.Loads.Name(name)
            self.dss.Loads.kW(demand * kw)
            self.dss.Loads.kvar(demand * kvar)

    def solve(self, kw, *, held=False):
        dss, value = self.dss, kw if self.setting == "kw" else kw / self.kw
        dss.Command(f"Edit {self.plant} {self.setting}={value}")
        for name in self.controls * held:
            dss.Circuit.Disable(name)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        for name in self.controls * held:
            dss.Circuit.Enable(name)

    def read(self):
        dss, readings = self.dss, []
        for name, pt_ratio, drop in self.regulators:
            dss.Circuit.SetActiveElement(name)
            k, element = dss.CktElement.NumConductors(), dss.CktElement  # winding 2, phase 1
            volts, amperes = phasors(element.Voltages())[k], phasors(element.Currents())[k]
            readings.append(abs(volts / pt_ratio + drop * amperes))
        turns = np.exp(2j * np.pi / 3 * np.arange(3))
        three = phasors(dss.Circuit.AllBusVolts())[self.phases]
        return (
            np.array(dss.Circuit.AllBusMagPu()),
            np.array(dss.PDElements.AllPctNorm(False))[self.rated] / 100,
            abs(three @ turns.conj()) / abs(three @ turns),
            np.array(readings),
            np.array(dss.Circuit.TotalPower()[:1]),
        )

    def settle(self, demand, from_base_case=False):
        self.move_to(self.base_case if from_base_case else self.start)
        self.set_demand(demand)
        self.solve(0)
        self.without, self.settled = self.read(), self.positions()

    def judge(self, kw):
        """By criterion: the value at each place, signed so that more is worse, and which fail."""
        self.move_to(self.settled)
        self.solve(kw, held=True)
        held_v, _, _, held_readings, _ = self.read()
        self.solve(kw)
        v, loading, unbalance, _, export = self.read()
        v0, loading0, unbalance0, readings0, export0 = self.without

        def limit(after, before, most, worsened_by):
            return after, after > np.where(before > most, before + worsened_by, most)

        found = (
            limit(v, v0, 1.05, 0.005),
            limit(-v, -v0, -0.95, 0.005),
            limit(loading, loading0, 1, 0.05),
            limit(unbalance, unbalance0, 0.02, 0.002),
            limit(held_v, v0, 1.05, 0.005),
            limit(abs(held_v - v0), 0, 0.03, 0),
            limit(abs(held_readings - readings0), 0, self.half_bands, 0),
            limit(export, export0, 0, 0),
        )
        return dict(zip(CRITERIA, found, strict=True))

    def check(self, connection, remedy=None, limit_kw=np.inf):
        """Hold every sample and the table against OpenDSS. Returns the mean kW held back."""
        samples, lost_kw, count = [], [], connection.samples
        for demand, output, from_base_case in points(connection):
            self.settle(demand, from_base_case)
            samples.append(self.judge(min(output * self.kw, limit_kw)))
            self.dss.Circuit.SetActiveElement(self.plant)
            lost_kw.append(output * self.kw - abs(self.dss.CktElement.TotalPowers()[0]))
        table, own = connection.criteria(remedy), connection.found.outcomes[remedy or "as asked"]
        assert list(table.index) == CRITERIA
        for k, (name, row) in enumerate(table.iterrows()):
            values, fails = map(np.array, zip(*(each[name] for each in samples), strict=True))
            assert own["fails"][:, k].tolist() == fails.any(axis=1).tolist(), name
            assert row["probability"] == pytest.approx(fails[:count].any(axis=1).mean()), name
            worst = np.where(fails | row["passes"], values, -np.inf).max(axis=0)
            at_place = worst[self.places[name].index(row["place"])]  # Neighbours can tie.
            signed = -row["worst"] if name == "undervoltage" else row["worst"]
            within = WITHIN_PU * PER_PU.get(name, 1)
            assert [worst.max(), at_place] == pytest.approx([signed] * 2, abs=within), name
        return np.mean(lost_kw[:count])

    def first_failures_kw(self, points, sizes_kw):
        """(points, criteria): the first size that fails, or infinity."""
        rows = []
        for demand, _, from_base_case in points:
            self.settle(demand, from_base_case)
            fails = np.array([[f.any() for _, f in self.judge(kw).values()] for kw in sizes_kw])
            rows.append(np.where(fails.any(axis=0), sizes_kw[fails.argmax(axis=0)], np.inf))
        return pd.DataFrame(rows, columns=CRITERIA)


def points(connection):
    """The demand and the plant's output: of the samples, and then of the corners."""
    plan = connection.plan
    drawn, corners = plan.scenarios.points(np.arange(plan.samples), plan.ways[0]), plan.corners
    return [
        (
            each.x[k, 0],
            each.output[k] * abs(each.directions(plan.units)[k, 0]),
            each.from_base_case[k],
        )
        for each in (drawn, corners)
        for k in range(len(each))
    ]


@cache
def study():
    return uq.Study(read_script(CIRCUIT), DEMAND, threads=1)


def test_every_criterion_agrees_for_generation_and_for_load():
    risks = []
    for der, plant in (
        (uq.PV(4200, bus="c"), pv("c", 4200)),
        (uq.EVCharger(700, bus="c.2"), charger("c.2")),
    ):
        found = study().connect(der, output=Uniform(0, 1), samples=20, remedies=False, rng=1)
        PlainLoop(CIRCUIT, plant, der.kw).check(found)
        risks.append(found.criteria()["probability"].between(0.1, 0.9))
    assert (risks[0] | risks[1]).all()


@pytest.mark.parametrize("output", [1.0, Uniform(0.2, 1)])
def test_remedies_agree(output):
    found = study().connect(uq.PV(2600, bus="c"), output=output, samples=10, risk=0.25, rng=1)
    table, limit_kw = found.remedies(), found.found.limit_kw
    plants = {
        "power factor 0.9, absorbing": pv("c", 2600 / 0.9, "pf=-0.9"),
        "volt-var B": pv("c", 2860, VOLT_VAR),
        "volt-watt": pv("c", 2600, VOLT_WATT),
        "export limit": pv("c", 2600),
    }
    for name, plant in plants.items():
        loop, is_limit = PlainLoop(CIRCUIT, plant, 2600), name == "export limit"
        lost_kw = loop.check(found, name, limit_kw if is_limit else np.inf)
        assert table.loc[name, "curtailed_kw"] == pytest.approx(lost_kw, abs=0.3)
    assert table.loc["export limit", "passes"]
    assert table.loc["export limit", "curtailed_kw"] > 100

    # No higher limit would do.
    failures = []
    for demand, share, from_base_case in points(found):
        loop.settle(demand, from_base_case)
        judged = loop.judge(min(share * 2600, 1.02 * limit_kw))
        failures.append([judged[name][1].any() for name in CRITERIA[:-1]])
    assert np.sum(failures[:10], axis=0).max() >= 3 or np.any(failures[10:])


@pytest.mark.parametrize(
    ("der", "plant"), [(uq.PV(3600), pv("c", 3600)), (uq.EVCharger(2400), charger("c", phases=3))]
)
def test_sizes_agree_with_a_fine_scan(der, plant):
    options, step = {"risk": 0.4, "kind": "new_or_worsened", "rng": 1}, 1.02
    request = der.copy_with(bus="c")
    found = study().connect(request, samples=3, remedies=False, **options)
    sizes_kw = der.kw / step ** np.arange(140)[::-1]
    first_kw = PlainLoop(CIRCUIT, plant, der.kw).first_failures_kw(points(found), sizes_kw)
    assert (first_kw > sizes_kw[0]).all(axis=None)
    # The second of three samples takes the risk past 0.4.
    expected_kw = first_kw[:3].apply(np.sort).iloc[1]
    mapped = study().hosting_capacity(
        der, placements=2, map_buses="c", map_samples=3, map_max_kw=der.kw, **options
    )
    table, lowest = mapped.by_criterion("c"), mapped.by_bus().loc["c"]
    reached = table["reached"]
    assert reached.sum() >= 4
    # The scan overshoots by up to a step, and the search stops up to 1% short.
    assert (expected_kw / table["capacity_kw"])[reached].between(1, 1.011 * step).all()
    assert (expected_kw > table["capacity_kw"])[~reached].all()
    binds = expected_kw.drop("reverse_flow").idxmin()
    assert lowest["criterion"] == binds
    assert 1 < expected_kw[binds] / lowest["lowest_kw"] < 1.011 * step
    with_corners_kw = np.minimum(expected_kw, first_kw[3:].min()).drop("reverse_flow")
    assert 1 < with_corners_kw.min() / found.largest_kw < 1.011 * step
    assert with_corners_kw[found.largest.name] == with_corners_kw.min()


@pytest.mark.parametrize("counted", ["thermal", "overvoltage", "voltage_step", "regulator_step"])
def test_many_samples_with_few_solved_agree_with_a_fine_scan(counted):
    """A large group has pilots, and the crossings that lie well beyond are inferred."""
    options = {"risk": 0.1, "criteria": counted, "samples": 30, "remedies": False, "rng": 1}
    found, step = study().connect(uq.PV(3600, bus="c"), **options), 1.02
    expected_kw = np.sort(_scan_of_thirty(tuple(3600 / step ** np.arange(140)[::-1]))[counted])
    own = capacities(found.found.trials[:30], 0.1, found.plan.gauges).loc[counted]
    assert own["reached"]
    # The fourth of thirty passes 10%, and the eighth ends its interval.
    assert 1 < expected_kw[3] / own["capacity_kw"] < 1.011 * step
    assert 1 / 1.011 < expected_kw[7] / own["ci_high_kw"] < step


@cache
def _scan_of_thirty(sizes_kw):
    found = study().connect(uq.PV(3600, bus="c"), samples=30, remedies=False, rng=1)
    loop = PlainLoop(CIRCUIT, pv("c", 3600), 3600)
    return loop.first_failures_kw(points(found), np.array(sizes_kw))[:30]


def test_j1_gives_the_known_figures(public_feeders):
    feeder = uq.read(path := public_feeders / J1, head="source")
    base = uq.Study(feeder, {"d": uq.vary("load.*", 1.0)}, start="base", threads=1)
    plain, smart = (
        base.connect(uq.PV(2000, bus="b18944", **settings), samples=1, remedies=False, rng=1)
        for settings in ({}, {"kva": 2200, "volt_var": "B"})
    )
    names = ["overvoltage", "locked_overvoltage", "voltage_step"]
    assert plain.criteria()["worst"][names].round(3).tolist() == [1.047, 1.107, 0.079]
    assert smart.criteria()["worst"][names[1:]].round(3).tolist() == [1.075, 0.048]
    # Once 250 kW is known to fail, no time goes into sizes near voltage collapse.
    assert smart.found.trials["safe_kw"].max() < 1000
    loop = PlainLoop(f'Redirect "{path}"', pv("b18944", 2200, VOLT_VAR), 2000, 1, tolerance=1e-5)
    loop.check(smart)


def test_every_criterion_agrees_on_j1(public_feeders):
    # J1's loads jump at the edges of their band, where OpenDSS can cycle and never converge.
    # The loop's capacitors would wait out a dead time from the solution before.
    commands = [*WIDE_BANDS, "BatchEdit CapControl..* DeadTime=0"]
    feeder = uq.read(path := public_feeders / J1, commands=commands, head="source")
    found = uq.Study(feeder, DEMAND, threads=1).connect(
        uq.PV(2000, bus="b18944"), output=Uniform(0, 1), samples=3, remedies=False, rng=1
    )
    script = "\n".join([f'Redirect "{path}"', *commands])
    PlainLoop(script, pv("b18944", 2000), 2000, tolerance=1e-6).check(found)


@pytest.mark.parametrize("counted", [None, CRITERIA[:4]])
def test_a_violation_that_a_capacitor_causes_and_more_der_undo_is_found(counted):
    """The plant lowers the current, so the bank opens. Reversed, the flow closes it again."""
    script = """
New Circuit.banked basekv=12.47 pu=1.0 bus1=grid MVAsc3=200 MVAsc1=180
New Linecode.wire nphases=3 units=km r1=0.3 x1=0.6 r0=0.7 x0=1.4 c1=0 c0=0 normamps=250
New Line.a bus1=grid bus2=a linecode=wire length=5 units=km
New Line.c bus1=a bus2=c linecode=wire length=3 units=km
New Load.a bus1=a kv=12.47 kw=1200 pf=0.7 vminpu=0.7 vmaxpu=1.3
New Load.c bus1=c kv=12.47 kw=1200 pf=0.9 vminpu=0.7 vmaxpu=1.3
New Capacitor.c bus1=c kv=12.47 kvar=600
New CapControl.c capacitor=c element=line.c type=current ctratio=1 on=55 off=35
Set VoltageBases=[12.47]
CalcVoltageBases
"""
    fixed = uq.Study(read_script(script), {"demand": uq.vary("load.*", Uniform(0.9999, 1))})
    sizes_kw = np.arange(100.0, 1500, 4)
    loop = PlainLoop(script, pv("c", 1500), 1500, start_demand=1)
    loop.settle(1)
    fails = np.array([loop.judge(kw)["undervoltage"][1].any() for kw in sizes_kw])
    assert [fails[0], fails.any(), fails[-1]] == [False, True, False]
    found = fixed.connect(uq.PV(50, bus="c"), criteria=counted, samples=30, remedies=False, rng=1)
    assert found.largest.name == "undervoltage"
    assert found.largest_kw == pytest.approx(sizes_kw[fails][0], rel=0.025)


def test_a_violation_that_lasts_only_while_controls_hunt_is_found():
    """A request is judged at its own size, without the search."""
    fixed = uq.Study(read_script(HUNTING), {"demand": uq.vary("load.*", Uniform(0.9999, 1))})
    options = {"criteria": "overvoltage", "samples": 20, "remedies": False, "rng": 1}
    sizes_kw = np.arange(400, 560, 15)
    passes = np.array([fixed.connect(uq.PV(kw, bus="c"), **options).passes for kw in sizes_kw])
    assert [passes[0], passes.all(), passes[-1]] == [True, False, True]
    largest_kw = fixed.connect(uq.PV(5, bus="c"), **options).largest_kw
    assert 0 < sizes_kw[~passes][0] - largest_kw < 15 + 0.01 * largest_kw


def test_a_criterion_beyond_the_one_that_binds_has_the_capacity_that_it_has_alone():
    """The example's unbalance comes and goes with its taps, long after overvoltage has bound."""
    whole = study_at_loads(default_study(uq.example_feeder()), None, 1.0)
    alone = whole.replace(limits=replace(whole.limits, low_pu=None, high_pu=None, loading_pu=None))
    options = {"fixes": 0, "map_buses": False, "rng": 1}
    among = whole.hosting_capacity(**options).by_criterion()["capacity_kw"]
    expected_kw = alone.hosting_capacity(criteria="unbalance", **options).capacity.kw
    assert among["overvoltage"] < expected_kw / 10
    assert among["unbalance"] == pytest.approx(expected_kw, rel=0.05)


@pytest.mark.slow
def test_finer_steps_find_no_earlier_crossing_while_controls_hunt(monkeypatch):
    study = uq.Study(read_script(HUNTING), DEMAND)

    def crossed_kw():
        found = study.hosting_capacity(placements=400, fixes=0, map_buses=False, rng=1).found
        return found.placements["crossed_kw"][:, CRITERIA.index("overvoltage")]

    usual_kw = crossed_kw()
    monkeypatch.setattr(marching, "_HUNTING_STEP", 1e-5)
    assert np.isfinite(usual_kw).sum() > 100
    assert np.all(usual_kw <= 1.02 * crossed_kw())
