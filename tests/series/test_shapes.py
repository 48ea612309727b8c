"""The circuit's own shapes, against OpenDSS's yearly and daily modes."""

from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from tests.series.small_series import demand_of
from tests.series.time_oracle import assert_follows_opendss, by_opendss, streamed
from tests.study.small_studies import resistor_feeder

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")
CIRCUITS = Path(__file__).parents[1] / "circuits"
RANDOM = np.random.default_rng(0)


def shape(name, points, low=0.2, high=1.2, more="", kind="LoadShape", key="mult"):
    values = np.round(RANDOM.uniform(low, high, points), 3).tolist()
    return f"New {kind}.{name} npts={points} {more} {key}={values}\n"


def feeder_with(more):
    return read_script(
        f"""
        New Circuit.shaped basekV=12.47 pu=1.02 MVAsc3=60 MVAsc1=50
        New Line.a bus1=sourcebus bus2=a length=4 units=km
        New Transformer.r buses=[a r] kVs=[12.47 12.47] kVAs=[8000 8000] XHL=0.1
        New RegControl.r transformer=r winding=2 ptratio=60 band=2 vreg=122
        New Line.b bus1=r bus2=b length=9 units=km normamps=200
        {shape("day", 24)}{shape("week", 168)}{shape("sun", 24, 0, 1.1)}
        New Load.main bus1=b kV=12.47 kW=2500 pf=0.9 daily=day
        {more}
        Set VoltageBases=[12.47]
        CalcVoltageBases
        """
    )


AT = "bus1=b kV=12.47"
LOADS = f"""
    {shape("both", 30, more=f"qmult={RANDOM.uniform(-1, 1, 30).round(2).tolist()}")}
    {shape("kw", 7, 50, 400, "useactual=yes")}
    {shape("kwq", 4, 50, 400, "useactual=yes qmult=[0 60 -40 0]")}
    {shape("half", 9, more="minterval=30")}{shape("slow", 5, more="interval=3")}
    {shape("edge", 5, more="interval=2 interpolation=edge")}{shape("one", 1)}
    {shape("hours", 5, more="interval=0 hour=[0 1.25 4 4.5 7.3]")}
    {shape("held", 4, more="interval=0 hour=[0 2.2 4 9.1] interpolation=edge qmult=[1 0 1 2]")}
    New Load.yearly {AT} kW=300 daily=day yearly=week
    New Load.none {AT} kW=300
    New Load.fixed {AT} kW=300 daily=day status=fixed
    New Load.exempt {AT} kW=300 daily=day status=exempt
    New Load.exempt_plain {AT} kW=300 status=exempt
    New Load.both {AT} kW=300 kvar=100 daily=both
    New Load.kw_pf {AT} kW=1 pf=0.9 daily=kw
    New Load.kw_kvar {AT} kW=1 kvar=20 daily=kw
    New Load.kw_late {AT} daily=kw kW=0 pf=-0.9
    New Load.kwq {AT} kW=1 pf=0.8 daily=kwq
    New Load.kwq_kvar {AT} daily=kwq kW=10 kvar=0
    New Load.fixed_q {AT} kW=300 kvar=200 model=7 daily=both
    New Load.delta {AT} kW=300 conn=delta model=5 daily=half
    New Load.slow {AT} kW=300 daily=slow
    New Load.edge {AT} kW=300 daily=edge
    New Load.one {AT} kW=300 daily=one
    New Load.hours {AT} kW=300 daily=hours
    New Load.held {AT} kW=300 daily=held
    Set LoadMult=0.7 Year=3
"""
GENERATION = f"""
    {shape("kw", 7, 50, 400, "useactual=yes qmult=[0 10 20 30 40 50 60]")}
    {shape("heat", 24, 10, 70, kind="TShape", key="temp")}{shape("pu", 11, 0.98, 1.04)}
    New XYCurve.derating npts=3 xarray=[0 25 75] yarray=[1.1 1 0.7]
    New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
    New Generator.daily {AT} kW=300 pf=0.9 daily=day
    New Generator.yearly {AT} kW=300 pf=0.9 yearly=week
    New Generator.fixed {AT} kW=300 yearly=week daily=day status=fixed
    New Generator.kw {AT} kW=300 yearly=kw daily=kw
    New Generator.fixed_q {AT} kW=300 kvar=100 model=4 yearly=week daily=day
    New PVSystem.hot {AT} Pmpp=900 kVA=800 pf=-0.95 irradiance=0.9 temperature=40 daily=sun
    ~ Tdaily=heat P-TCurve=derating EffCurve=efficiency
    New PVSystem.lagging {AT} Pmpp=700 kVA=700 %CutIn=60 %CutOut=25 daily=sun
    New Isource.extra bus1=b amps=5 daily=day
    Edit Vsource.source daily=pu
    Set GenMult=1.5
"""
BATTERY = f"{AT} kWRated=400 kVA=420 kWhRated=900 %Stored=60"
BATTERIES = f"""
    {shape("swing", 31, -1.1, 1.1)}{shape("kv", 11, 7.1, 7.4, "useactual=yes")}
    New XYCurve.efficiency npts=3 xarray=[0 0.4 1] yarray=[0.86 0.93 0.97]
    New Storage.follows {BATTERY} DispMode=Follow daily=swing pf=0.9
    New Storage.lossy {BATTERY} DispMode=Follow daily=swing EffCurve=efficiency %kWRated=70 kvar=50
    New Storage.triggered {BATTERY} daily=day ChargeTrigger=0.45 DischargeTrigger=0.9 %Charge=50
    New Storage.nightly {BATTERY} daily=day DischargeTrigger=1.0 %Discharge=40
    New Storage.drains {BATTERY} State=Discharging %Discharge=10
    New Storage.idle {BATTERY}
    Edit Vsource.source yearly=kv daily=kv
"""
SMART = f"""
    New PVSystem.smart {AT} Pmpp=3000 kVA=3300 daily=sun %CutIn=1 %CutOut=1
    New XYCurve.vv npts=4 xarray=[0.5 0.98 1.06 1.5] yarray=[0.4 0.4 -0.4 -0.4]
    New InvControl.vv mode=voltvar vvc_curve1=vv RefReactivePower=VARMAX
"""
HELD = "New LoadShape.held npts=3 interval=0 hour=[0 6 24] mult=[0.4 1 0.4] interpolation=edge"
GAPPED = "New LoadShape.gap npts=2 interval=0 hour=[0 24] mult=[9 90] qmult=[0 30] useactual=yes"
KW = "New LoadShape.kw npts=3 interval=1 useactual=yes mult=[500 1500 200]"
QUIRKS = {
    "kw after an actual shape": f"{KW}\nNew Load.late {AT} yearly=kw kW=1000",
    "idle battery": f"{KW}\nNew Storage.idle {BATTERY} yearly=kw",
    "idle battery with vars": f"""New LoadShape.rest npts=3 interval=1 mult=[0 0.05 -0.6]
        New Storage.s {BATTERY} DispMode=Follow yearly=rest kvar=200 %PMinNoVars=10""",
    "idle battery at its var limit": f"""New Storage.s {BATTERY} State=Charging
        ~ kvar=100 kvarMax=50 kvarMaxAbs=50 PFPriority=yes""",
    "duty start": f"New PVSystem.p {AT} kVA=900 Pmpp=800 yearly=sun dutystart=6",
    "late temperatures": f"""New XYCurve.pt npts=2 xarray=[0 100] yarray=[1.1 0.7]
        New TShape.t npts=3 interval=0 hour=[12 18 24] temp=[55 40 20]
        New PVSystem.p {AT} kVA=900 Pmpp=800 yearly=sun tyearly=t p-tcurve=pt""",
}
cached = cache(feeder_with)


@pytest.mark.parametrize("mode", ["yearly", "daily"])
@pytest.mark.parametrize("more", [LOADS, GENERATION, BATTERIES], ids=["loads", "sources", "stores"])
def test_every_kind_of_shape(more, mode):
    for minutes in (60, 20):
        series = uq.TimeSeries(
            cached(more), shapes=mode, steps=200, step_minutes=minutes, tol_pu=1e-7
        )
        assert np.ptp(assert_follows_opendss(series)[1]) > 0


@pytest.mark.parametrize("name", QUIRKS)
def test_what_is_peculiar_to_opendss_is_followed(name):
    assert_follows_opendss(uq.TimeSeries(feeder_with(QUIRKS[name]), steps=30, tol_pu=1e-7))


def test_an_expcontrol_with_a_held_reference_is_followed():
    script = f"""New Circuit.exp basekV=12.47 MVAsc3=40 MVAsc1=30
        {shape("sun", 24, 0.3, 1)}
        New PVSystem.p bus1=sourcebus kV=12.47 kVA=3300 Pmpp=3000 daily=sun
        New ExpControl.e VReg=1 slope=22 deltaQ_factor=0.1
        Set VoltageBases=[12.47]
        CalcVoltageBases
        """
    mend = "Edit expcontrol.e VRegTau=0 VReg=1"
    with pytest.raises(uq.FeederError, match=mend):
        uq.TimeSeries(read_script(script))
    uq.TimeSeries(read_script(script).with_inverter_control(volt_var="B"))
    series = uq.TimeSeries(read_script(script, commands=[mend]))
    assert np.abs(streamed(series)[0] - by_opendss(series, script + mend)[0]).max() < 3e-4


@pytest.mark.parametrize("minutes", [60, 25])
def test_ratings_follow_the_seasons(minutes):
    feeder = feeder_with(
        """New XYCurve.season npts=6 xarray=[0 9.9 10 19.9 20 30] yarray=[1 1 0 0 4 4]
        Edit Line.b seasons=2 ratings=[250 90]
        Set SeasonRating=yes SeasonSignal=season"""
    )
    series = uq.TimeSeries(feeder, steps=72, step_minutes=minutes, limits=(0.5, 1.5))
    engine, theirs = opendssdirect.NewContext(), []
    engine.Text.Commands(f"{feeder.script}Set Mode=yearly Number=1 StepSize={minutes}m")
    for _ in range(72):
        engine.Solution.Solve()
        names = [name.lower() for name in engine.PDElements.AllNames()]
        theirs.append(engine.PDElements.AllPctNorm()[names.index("line.b")] / 100)
    ours = streamed(series, name="loading_pu")[0][:, series.flow.branches.index("line.b")]
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    hours = series.run(2).scenarios()["overload_hours"]
    assert 0 < hours[1] == pytest.approx(np.sum(np.array(theirs) > 1) * minutes / 60)


def test_added_pv_without_a_profile_gives_nothing_at_night():
    with pytest.warns(UserWarning, match=r"every day is clear for them.*pvsystem\.pv_home"):
        series = uq.TimeSeries(resistor_feeder().with_der(uq.PV(50, customer="home")), steps=24)
    given_kw = 100 - demand_of(series)
    np.testing.assert_allclose(given_kw[np.r_[:6, 18:24]], 0, atol=0.05)
    assert given_kw.sum() == pytest.approx(50 * 24 / np.pi, rel=2e-3)


def test_smart_inverters_act_at_each_step():
    assert_follows_opendss(uq.TimeSeries(feeder_with(SMART), steps=48, tol_pu=1e-7))


@cache
def remembering(name):
    commands = [shape("load", 300, 0.1, 1.5), "BatchEdit Load..* yearly=load"]
    if name.startswith("regulator"):
        commands += [shape("sun", 300, 0.3, 1.2), "Edit PVSystem.b yearly=sun"]
        commands += ["Edit RegControl.r revthreshold=400"]
    else:
        commands += ["Disable CapControl.pf"]  # It hunts at light load.
    return uq.read(CIRCUITS / f"{name}.dss", commands=commands)


@pytest.mark.parametrize("name", ["capacitor_controls", "regulator_reversible"])
def test_controls_remember_their_positions_and_directions(name):
    series = uq.TimeSeries(remembering(name), tol_pu=1e-7)
    positions = assert_follows_opendss(series)[1]
    afresh = uq.PowerFlow(series.feeder, vary=series.schedule.vary)
    columns = next(series.windows(np.zeros((1, 0)), ()))[0][0]
    assert np.any(afresh.solve(columns).positions != positions)


@pytest.mark.parametrize("solver", ["appf", "npfs", "newton", "opendss"])
def test_any_solver_follows(solver):
    name = "capacitor_controls" if solver == "opendss" else "regulator_reversible"
    assert_follows_opendss(uq.TimeSeries(remembering(name), steps=40, solver=solver, tol_pu=1e-7))


def test_frozen_controls_stay():
    series = uq.TimeSeries(cached(LOADS), steps=24, controls="frozen")
    assert np.all(streamed(series)[1] == series.feeder.base_positions)


def test_the_length_and_the_step_are_the_shapes_own():
    series = uq.TimeSeries(cached(GENERATION))
    assert (series.steps, series.step_minutes) == (168, 60)
    series = uq.TimeSeries(cached(LOADS), shapes="daily")
    assert (series.steps, series.step_minutes) == (60, 30)


@pytest.mark.parametrize("more", [LOADS, GENERATION, BATTERIES], ids=["loads", "sources", "stores"])
def test_a_step_exports_to_its_voltages(more, tmp_path):
    series = uq.TimeSeries(cached(more), {"growth": uq.vary("load.*", 1.1)}, steps=60, tol_pu=1e-7)
    series.export(tmp_path / "step.dss", 57)
    engine = opendssdirect.NewContext()
    engine.Text.Commands((tmp_path / "step.dss").read_text())
    ours = streamed(series, name="magnitude_pu")[0][57]
    np.testing.assert_allclose(engine.Circuit.AllBusMagPu(), ours, atol=1e-6)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (
            f"New Storage.s {BATTERY}\nNew StorageController.c element=Line.a ModeDischarge=Time",
            "storagecontroller.c",
        ),
        (
            f"New Storage.s {BATTERY} DispMode=Follow daily=day model=2",
            "storage.s, which has model=2",
        ),
        (
            f"New Generator.g {AT} kW=9 DispMode=LoadLevel DispValue=0.5",
            "generator.g is dispatched",
        ),
        (f"New PVSystem.p {AT} daily=sun\nNew ExpControl.e VReg=1", "expcontrol.e has a VReg that"),
        (f"{HELD}\nNew Load.held {AT} daily=held", "load.held follows loadshape.held, .* drops"),
        (
            f"{GAPPED}\nNew Load.gap {AT} pf=0.9 daily=gap",
            "load.gap follows loadshape.gap, .* jumps",
        ),
        (
            "New LoadShape.h npts=2 interval=0 hour=[2 5] mult=[-1 -0.4]\n"
            f"New Storage.s {BATTERY} DispMode=Follow yearly=h",
            "storage.s, which has a shape that begins after hour 0",
        ),
        (f"New Load.cvr {AT} kW=9 model=4 CVRCurve=day", "load.cvr has a CVRCurve"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(more, words):
    with pytest.raises(ValueError, match=words):
        uq.TimeSeries(feeder_with(more))


def test_doubts_are_raised():
    feeder = cached(LOADS)
    with pytest.warns(UserWarning, match="shorter than the controls' delay of up to 15 s"):
        uq.TimeSeries(feeder, step_minutes=0.1, steps=5)
    with pytest.warns(UserWarning, match=r"full power day and night: pvsystem\.own"):
        uq.TimeSeries(feeder_with(f"New PVSystem.own {AT}"))
    with pytest.raises(ValueError, match=r"needs the kwh of storage\.battery_b"):
        uq.TimeSeries(feeder.with_der(uq.Battery(10, bus="b")))


def test_a_turbine_without_a_profile_is_pointed_out():
    feeder = cached(LOADS).with_der(uq.Wind(90, bus="b", name="hill"))
    with pytest.warns(UserWarning, match=r"wind is the same day and night: generator\.hill"):
        assert any("generator.hill" in note for note in uq.TimeSeries(feeder).notes)
    gusts = uq.Profiles([1.0, 0.5, 0.7], unit="multiplier", step_minutes=60)
    for options in {"profiles": {"generator.hill": gusts}}, {"without": "generator.hill"}:
        assert not any("wind" in note for note in uq.TimeSeries(feeder, **options).notes)


def test_shapes_in_files_cost_a_snapshot_nothing_and_reach_a_series(tmp_path):
    values = RANDOM.uniform(0.2, 1.2, 900).astype("<f4")
    values.tofile(tmp_path / "a.sng")
    values.astype("<f8")[::-1].tofile(tmp_path / "b.dbl")
    (tmp_path / "c.csv").write_text("".join(f" {value:.4f}\r\n" for value in values))
    (tmp_path / "d.csv").write_text("".join(f"{value:.3f},{value / 2:.3f}\n" for value in values))
    sources = "sngfile=a.sng", "mult=(dblfile=b.dbl)", "mult=(file=c.csv)", "pqcsvfile=d.csv"
    lines = [
        f"New LoadShape.f{k} npts=800 {source}\nNew Load.f{k} {AT} kW=300 yearly=f{k}"
        for k, source in enumerate(sources)
    ]
    master = tmp_path / "master.dss"
    master.write_text(cached(SMART).script.partition("New PVSystem")[0] + "\n".join(lines))
    feeder = uq.read(master, commands=["Set VoltageBases=[12.47]", "CalcVoltageBases"])
    assert len(feeder.snapshot_script) < 4000 < 40_000 < len(feeder.script)
    assert any("snapshot does not use the shapes of 5 devices" in note for note in feeder.notes)
    assert_follows_opendss(uq.TimeSeries(feeder, tol_pu=1e-7), f'Redirect "{master}"\nSolve')

    # A device takes the peak of actual values as its kW, so then the snapshot reads them.
    actual = uq.read(master, commands=["Edit LoadShape.f0 useactual=yes", "Edit Load.f0 yearly=f0"])
    assert actual.customer_demand_kw["load.f0"] == pytest.approx(values[:800].max())


@pytest.mark.parametrize(
    ("path", "steps"), [("123Bus-QSTS/qsts/master.dss", 700), ("LVTestCase/Master.dss", 100)]
)
def test_public_feeders(public_feeders, path, steps):
    series = uq.TimeSeries(uq.read(public_feeders / path), steps=steps, tol_pu=1e-7)
    (ours, taps), (theirs, their_taps) = streamed(series), by_opendss(series)
    assert np.abs(ours - theirs).max() < 1e-6
    np.testing.assert_array_equal(taps, their_taps)
