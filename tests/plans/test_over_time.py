"""Flexible connections, and batteries that follow a reading."""

import numpy as np
import opendssdirect
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from tests.series.time_oracle import streamed

DAY = [0.5] * 6 + [0.7] * 10 + [1.1, 1.3, 1.4, 1.2] + [0.6] * 4
SCRIPT = f"""
New Circuit.c bus1=s basekV=12.47 MVAsc3=1e5 MVAsc1=1e5
New Line.a bus1=s bus2=m r1=1 x1=1 r0=1 x0=1 c1=0 c0=0
New Line.b bus1=m bus2=e r1=6 x1=2 r0=6 x0=2 c1=0 c0=0
New LoadShape.day npts=24 interval=1 mult={DAY}
New Load.town bus1=e kV=12.47 kW=500 pf=1 daily=day vminpu=0.7 vmaxpu=1.3
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def series_of(more="", der=(), **options):
    feeder = read_script(SCRIPT + more).with_der(list(der))
    return uq.TimeSeries(feeder, **{"steps": 48, "shapes": "daily", "tol_pu": 1e-8} | options)


def head_kw(series):
    return streamed(series, name="head_kw")[0]


@pytest.mark.parametrize(
    "charging",
    [
        "ModeCharge=Time TimeChargeTrigger=2 %RateCharge=50",
        "ModeCharge=PeakShaveLow kWTargetLow=330",
    ],
)
def test_a_storage_controller_agrees_with_opendss(charging):
    more = f"""
    New Storage.s bus1=e kV=12.47 kWrated=200 kVA=200 kWhrated=1500 %stored=70 %IdlingkW=0
    New StorageController.c element=Line.a ModeDischarge=PeakShave kWTarget=520 {charging}
    ~ %kWBand=0.01 %kWBandLow=0.01 MonPhase=avg
    """
    theirs = opendss_head_kw(more)
    assert max(theirs) < 521
    np.testing.assert_allclose(head_kw(series_of(more)), theirs, atol=1.0)


@pytest.mark.parametrize("at", [None, "line.a"])
def test_an_added_battery_shaves_the_peak_and_its_books_balance(at):
    battery = uq.Battery(300, bus="e", kwh=2000, shave_above_kw=520, shave_at=at)
    series = series_of(der=[battery])
    assert head_kw(series_of()).max() > 700
    assert head_kw(series).max() == pytest.approx(520, abs=1)
    books = series.run().batteries()["mean"].droplevel(0)
    above_kwh = np.maximum(head_kw(series_of()) - 520, 0).sum()
    assert books["discharged_kwh"] == pytest.approx(above_kwh, rel=0.1)


def test_a_battery_that_runs_empty_stops_shaving():
    series = series_of(der=[uq.Battery(300, bus="e", kwh=200, shave_above_kw=520)])
    assert head_kw(series).max() > 700
    assert series.run().state_of_charge().to_numpy().min() == pytest.approx(0.2, abs=0.21)


def test_self_consumption_keeps_the_surplus_at_home():
    sun = uq.PV(700, customer="town", name="roof")
    battery = uq.Battery(600, customer="town", kwh=20_000, self_consumption=True)
    assert head_kw(series_of(der=[sun])).min() < -200
    assert head_kw(series_of(der=[sun, battery])).min() == pytest.approx(0, abs=1)


def test_a_flexible_limit_is_where_opendss_meets_the_voltage_limit():
    found = series_of(steps=24).flexible(uq.PV(4000, bus="e"))
    engine = opendssdirect.NewContext()
    engine.Text.Commands(SCRIPT + "New Generator.g bus1=e kV=12.47 pf=1 kW=1 vmaxpu=1.3")
    limits = found.limits()
    for factor, limit_kw in zip(DAY, limits["limit_kw"], strict=True):
        highest = []
        for kw in (limit_kw, limit_kw + 4000 / 256):
            engine.Text.Commands(
                f"Edit Generator.g kW={kw}\nSet LoadMult={factor} Tolerance=1e-9\nSolve"
            )
            highest.append(max(engine.Circuit.AllBusMagPu()))
        assert highest[0] <= 1.05 < highest[1]
    lost = found.curtailment()["curtailed_kwh_per_year"]
    over_kwh = (limits["wanted_kw"] - limits["limit_kw"]).clip(0).sum()
    assert lost["flexible"] == pytest.approx(365 * over_kwh, rel=1e-4)
    assert lost["flexible"] < lost["fixed cap"]
    assert "with a clear sky every day" in found.headline


def test_a_battery_cannot_shave_a_flow_that_it_is_not_behind():
    with pytest.raises(ValueError, match=r"is not behind line\.b"):
        series_of(der=[uq.Battery(300, bus="m", kwh=900, shave_above_kw=9, shave_at="line.b")])


def test_a_flexible_limit_follows_the_seasons_of_a_rating():
    feeder = read_script(
        """New Circuit.c basekv=1 pu=1 phases=1 bus1=grid.1 r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6
        New Line.a bus1=grid.1 bus2=b.1 phases=1 rmatrix=[0.001] xmatrix=[0] cmatrix=[0]
        ~ seasons=2 ratings=[250 90]
        New Load.b bus1=b.1 phases=1 kv=1 kw=10 pf=1
        New XYCurve.season npts=4 xarray=[0 12.5 12.6 30] yarray=[0 0 1 1]
        Set VoltageBases=[1.7320508] SeasonRating=yes SeasonSignal=season
        CalcVoltageBases"""
    )
    flat = uq.Profiles(np.ones(24), unit="multiplier", step_minutes=60)
    series = uq.TimeSeries(feeder, profiles={"load.*": flat})
    limits_kw = series.flexible(uq.EVCharger(300, bus="b")).limits()["limit_kw"]
    np.testing.assert_allclose(limits_kw, np.repeat([240, 80], 12), atol=300 / 256 + 0.1)


def opendss_head_kw(more):
    engine, found = opendssdirect.NewContext(), []
    engine.Text.Commands(SCRIPT + more + "\nSet Mode=Daily Number=1 StepSize=1h MaxControlIter=200")
    engine.Text.Commands("Set Tolerance=1e-9 MaxIterations=100")
    for _ in range(48):
        engine.Solution.Solve()
        found.append(-engine.Circuit.TotalPower()[0])
    return np.array(found)


def controlled(battery, controller=""):
    return f"""
    New Storage.s bus1=e kV=12.47 kWrated=250 kVA=250 %IdlingkW=0 {battery}
    New StorageController.c element=Line.a ModeDischarge=PeakShave kWTarget=520 MonPhase=avg
    ~ ModeCharge=PeakShaveLow kWTargetLow=330 %kWBand=0.01 %kWBandLow=0.01 {controller}
    """


@pytest.mark.parametrize(
    ("battery", "controller"), [("%reserve=50", ""), ("", "%reserve=70"), ("%reserve=5", "")]
)
def test_a_controlled_battery_stops_at_the_reserve_that_opendss_keeps(battery, controller):
    more = controlled(f"kWhrated=600 %stored=100 {battery}", controller)
    series = series_of(more)
    np.testing.assert_allclose(head_kw(series), opendss_head_kw(more), atol=1.0)
    assert "keep their own %Reserve" in " ".join(series.notes)


def test_a_controller_follows_its_seasonal_targets():
    more = controlled(
        "kWhrated=5000 %stored=70", "seasons=2 seasontargets=[650 580] seasontargetslow=[300 340]"
    )
    more += """New XYCurve.season npts=4 xarray=[0 24.5 24.6 99] yarray=[0 0 1 1]
    Set SeasonRating=yes SeasonSignal=season
    """
    ours = head_kw(series_of(more)).ravel()
    assert [ours[:24].max(), ours[24:].max()] == pytest.approx([650, 580], abs=1)
    np.testing.assert_allclose(ours, opendss_head_kw(more), atol=1.0)


def test_a_battery_that_lasts_less_than_a_step_gives_only_what_it_holds():
    series = series_of(controlled("kWhrated=10 %stored=100"), steps=24)
    books = series.run().batteries()["mean"].droplevel(0)
    assert books["discharged_kwh"] == pytest.approx(10 * 0.8 * 0.9)
    assert books["overdrawn_kwh"] == 0


def test_what_a_battery_gives_past_its_reserve_is_told():
    battery = uq.Battery(500, bus="e", kwh=500)
    result = series_of(der=[battery], steps=24).run()
    assert result.batteries()["mean"].droplevel(0)["overdrawn_kwh"] == pytest.approx(500 - 135)
    assert "73.0% of what they give is past their reserve" in str(result)


def test_a_snapshot_does_not_count_on_a_dispatched_battery():
    feeder, inputs = read_script(SCRIPT), {"demand": uq.vary("load.*", 1.0)}
    battery = uq.Battery(300, bus="e", kwh=2000, shave_above_kw=5000)
    study, beside = uq.Study(feeder, inputs), uq.Study(feeder.with_der([battery]), inputs)
    np.testing.assert_allclose(beside([[1.0]]), study([[1.0]]), atol=1e-6)
    assert "These idle" in " ".join(beside.run(16, rng=1).answer().caveats)
    with pytest.raises(ValueError, match="Compare it over time"):
        study.plans({"battery": battery})
    plain, dispatched = (
        study.connect(each, samples=20, remedies=False, rng=1).largest_kw
        for each in (uq.Battery(300, bus="e", kwh=2000), battery)
    )
    assert dispatched == plain


def test_a_charger_that_nothing_constrains_loses_nothing():
    series = series_of(inputs={"growth": uq.vary("load.*", stats.uniform(1.1, 0.1))}, steps=24)
    lost = series.flexible(uq.EVCharger(10, bus="m"), rng=1).curtailment()
    assert lost["curtailed_kwh_per_year"].tolist() == [0, 0, 0]


def test_unserved_load_over_time_follows_the_shape():
    table = series_of().plans({"cut": "Open Line.b 1"}).table()
    assert table.loc["cut", "unserved_kw"] == pytest.approx(500 * np.mean(DAY))


@pytest.mark.parametrize("command", ["Disable StorageController.c", "Disable Storage.s"])
def test_a_plan_may_take_away_a_controller_or_its_battery(command):
    more = controlled("kWhrated=5000 %stored=70")
    peaks_kw = series_of(more).plans({"none": command}).table()["peak_kw"]
    expected = [opendss_head_kw(more + each).max() for each in ("", command)]
    assert expected[1] > expected[0] + 100
    assert peaks_kw.tolist() == pytest.approx(expected, abs=1)


def test_a_controller_goes_on_with_the_batteries_that_are_enabled():
    spare = "New Storage.spare bus1=m kV=12.47 kWrated=250 kVA=250 kWhrated=5000"
    more = spare + controlled("kWhrated=5000 %stored=70") + "Disable Storage.spare"
    assert head_kw(series_of(more)).max() == pytest.approx(opendss_head_kw(more).max(), abs=1)


def test_a_snapshot_does_not_resize_a_controlled_battery():
    feeder = read_script(SCRIPT + controlled("kWhrated=600"))
    with pytest.raises(ValueError, match="Compare it over time"):
        uq.Study(feeder, {"demand": uq.vary("load.*", 1.0)}).plans({"big": {"storage.*:size": 3}})


def test_plans_over_time_tell_what_batteries_give_past_their_reserve():
    found = series_of(steps=24).plans({"battery": uq.Battery(500, bus="e", kwh=500)})
    assert found.table()["overdrawn_kwh"].tolist() == pytest.approx([0, 500 - 135])
    assert "past their reserve" in str(found)


def test_a_battery_that_nobody_has_taken_up_counts_in_no_charge():
    battery = {"kw": 300, "kwh": 200, "shave_above_kw": 520}
    certain = series_of(der=[uq.Battery(customer="town", **battery)]).run()
    drawn = series_of(inputs={"some": uq.uptake(uq.Battery(**battery), share=0.5)}).run(40, rng=1)
    one, mean = (each.batteries()["mean"].droplevel(0) for each in (certain, drawn))
    assert mean["discharged_kwh"] < 0.9 * one["discharged_kwh"]
    shares = ["cycles", "lowest_charge", "mean_charge"]
    assert mean[shares].tolist() == pytest.approx(one[shares].tolist(), rel=0.01)
    np.testing.assert_allclose(drawn.state_of_charge(), certain.state_of_charge(), atol=0.01)
