"""Circuits off the beaten track, against a plain OpenDSS loop that shares no code with ours."""

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script

FEEDER = """Clear
Set DefaultBaseFrequency=60
New Circuit.t basekV=12.47 pu=1.02 MVAsc3=150 MVAsc1=130
New Line.a bus1=sourcebus bus2=a r1=0.3 x1=0.4 r0=0.6 x0=1.2 length=3 units=km
New Line.b bus1=a bus2=b r1=0.3 x1=0.4 r0=0.6 x0=1.2 length=4 units=km
New Load.b bus1=b kV=12.47 kW=1200 pf=0.9
New Load.b1 phases=1 bus1=b.1 kV=7.2 kW=600 pf=0.95
"""
BASES = "\nSet VoltageBases=[12.47 4.16 0.48]\nCalcVoltageBases\n"
STEP_DOWN = """New Transformer.t buses=[a x] kVs=[12.47 4.16] kVAs=[3000 3000] XHL=5
New Load.x bus1=x kV=4.16 kW=1200
"""
BANK = "New Capacitor.c bus1=b kV=12.47 kvar=300 {}\nNew CapControl.c capacitor=c deadtime=0 "
ONE_PHASE_BANK = BANK.format("phases=1 bus1=b.2 kV=7.2 kvar=100")
CURVE = "New XYCurve.c npts=2 xarray=[0.9 1.1] yarray=[0.4 -0.4]\n"
AUTO = "New AutoTrans.t buses=[a x] conns=[s w] kVs=[12.47 4.16] kVAs=[5000 5000] XHX=5\n"
CONTROLLED = {
    "one-phase bank sensing phase 2": ONE_PHASE_BANK
    + "element=Line.b type=current ctratio=1 ctphase=2 on=75 off=45",
    "current at a second terminal": STEP_DOWN
    + BANK.format("")
    + "element=Transformer.t terminal=2 type=current ctratio=1 on=80 off=40",
    "voltage at a load": BANK.format("") + "element=Load.b type=voltage ptratio=60 on=113 off=118",
    "ungrounded bank, closed": BANK.format("bus2=b.4.4.4")
    + "element=Line.b type=kvar on=600 off=100",
    "ungrounded bank, open": BANK.format("bus2=b.4.4.4")
    + "element=Line.b type=kvar on=1000 off=600",
    "two tap changers on one transformer": """
    New Transformer.t windings=3 buses=[a x y] conns=[delta wye wye] kVs=[12.47 4.16 0.48]
    ~ kVAs=[3000 2000 1000] XHL=6 XHT=8 XLT=4
    New Load.x bus1=x kV=4.16 kW=900
    New Load.y bus1=y kV=0.48 kW=400
    New RegControl.x transformer=t winding=2 ptratio=20 vreg=122 band=2
    New RegControl.y transformer=t winding=3 ptratio=2.3 vreg=122 band=2""",
}


def plain_opendss(script, loads, factors):
    """Volts by node name for each sample, from a circuit that is built anew each time."""
    dss, results = opendssdirect.NewContext(), []
    for sample in factors:
        dss.Text.Commands(script + "Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=99\nSolve")
        for name, factor in zip(loads, sample, strict=True):
            dss.Loads.Name(name.partition(".")[2])
            dss.Text.Command(f"Edit {name} kW={factor * dss.Loads.kW()}")
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        results.append(dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)))
    return results


@pytest.mark.parametrize("case", CONTROLLED)
def test_controls_act_as_in_plain_opendss(case):
    script = FEEDER + CONTROLLED[case] + BASES
    feeder = read_script(script)
    factors = np.random.default_rng(0).uniform(0.05, 1.9, (12, len(feeder.loads)))
    truth = plain_opendss(script, feeder.loads, factors)
    # The star point of an open bank floats.
    kept = [k for k, node in enumerate(feeder.nodes) if node != "b.4"]
    expected = np.array([[volts[feeder.nodes[k]] for k in kept] for volts in truth])
    for solver in ("auto", "npfs", "newton", "opendss"):
        solution = uq.PowerFlow(feeder, solver=solver, tol_pu=1e-7).solve(factors)
        assert len(np.unique(solution.positions, axis=0)) > 1
        assert abs(solution.voltage_pu[:, kept] - expected / feeder.base_v[kept]).max() < 2e-7


def test_inverters_of_mixed_phases_do_not_spoil_the_matrix():
    """OpenDSS gives bus s a third node for the InvControl, and connects nothing to it."""
    extra = f"""{CURVE}New Line.s phases=1 bus1=b.2 bus2=s.2
    New PVSystem.one phases=1 bus1=s.2 kV=7.2 Pmpp=100 kVA=120
    New PVSystem.three bus1=b kV=12.47 Pmpp=300 kVA=360
    New InvControl.i mode=voltvar vvc_curve1=c DERList="""
    mixed = read_script(FEEDER + extra + "[PVSystem.one PVSystem.three]" + BASES)
    clean = read_script(FEEDER + extra + "[PVSystem.three PVSystem.one]" + BASES)
    assert [node for node, live in zip(mixed.nodes, mixed.live, strict=True) if not live] == ["s.3"]
    assert mixed.base_v == pytest.approx(12470 / np.sqrt(3))
    assert mixed.base_case_v[mixed.live] == pytest.approx(clean.base_case_v, abs=1e-3)


def test_an_inverter_can_sense_one_phase():
    extra = f"""{CURVE}New PVSystem.p bus1=b kV=12.47 Pmpp=300 kVA=400
    New InvControl.i mode=voltvar vvc_curve1=c refreactivepower=varmax monvoltagecalc=2"""
    feeder = read_script(FEEDER + extra + BASES)
    sensed = feeder.devices.equipment[-1].response.sensed_nodes
    assert [feeder.nodes[k] for k in sensed] == ["b.2"]


def test_a_wye_device_on_an_ungrounded_section_leaves_a_note():
    extra = """New Transformer.u buses=[a u] conns=[delta delta] kVs=[12.47 0.48] kVAs=[500 500]
    New Load.u bus1=u conn=delta kV=0.48 kW=200
    New PVSystem.u bus1=u kV=0.48 kVA=150 Pmpp=140"""
    (note,) = read_script(FEEDER + extra + BASES).notes
    assert "in a section that has none: pvsystem.u." in note


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (STEP_DOWN + "New RegControl.t transformer=t winding=2 bus=x ptphase=3", "Bus=x.3"),
        (STEP_DOWN + "Edit Transformer.t taps=[1 1.12]\nNew RegControl.t transformer=t winding=2 "
         "ptratio=20 band=90", "outside MinTap"),
        (AUTO + "New RegControl.t transformer=t winding=2 ptratio=20 R=3", "current of autotrans"),
        (BANK.format("") + "element=Vsource.source type=kvar on=9e3 off=-9e3", "flow in vsource"),
        (ONE_PHASE_BANK + "element=Capacitor.c type=voltage ptphase=2", "PTPhase=2"),
    ],
)  # fmt: skip
def test_controls_that_cannot_be_followed_are_refused(extra, message):
    with pytest.raises(uq.FeederError, match=message):
        read_script(FEEDER + extra + BASES)


def test_exp_control_agrees_within_its_own_tolerance():
    script = f"""{FEEDER}New PVSystem.p bus1=b kV=12 Pmpp=1000 kVA=1200
    New ExpControl.e vreg=1.01 slope=15 qbias=-0.1 qmaxlag=0.3 deltaq_factor=0.4{BASES}"""
    feeder = read_script(script)
    factors = np.random.default_rng(0).uniform(0.05, 1.9, (8, len(feeder.loads)))
    truth = plain_opendss(script, feeder.loads, factors)
    expected = np.array([[volts[node] for node in feeder.nodes] for volts in truth]) / feeder.base_v
    assert abs(uq.PowerFlow(feeder).solve(factors).voltage_pu - expected).max() < 3e-5


@pytest.mark.parametrize("kind", ["Capacitor", "Reactor"])
@pytest.mark.parametrize("star", ["b.4.4.4", "star.1.1.1"])
def test_a_banks_star_point_is_no_phase(kind, star):
    feeder = read_script(f"{FEEDER}New {kind}.c bus1=b bus2={star} kV=12.47 kvar=300{BASES}")
    others = [feeder.nodes[k] for k in np.flatnonzero(~feeder.topology.is_phase)]
    assert others == [star[:-4]]


@pytest.mark.parametrize(
    ("extra", "base_v"),
    [
        ("""New Transformer.t buses=[a s.1.2.3.4] conns=[delta wye] kVs=[12.47 0.48]
         New Load.s bus1=s conn=delta kV=0.48 kW=30""", 277.13),
        ("""New Transformer.t phases=1 windings=3 buses=[a.1 s.1.4 s.4.2] kVs=[7.2 0.12 0.12]
         New Load.s phases=1 bus1=s.1.4 kV=0.12 kW=9""", 120),
    ],
)  # fmt: skip
def test_missing_bases_beside_an_explicit_neutral(extra, base_v):
    feeder = read_script(f"{FEEDER}{extra}\nNew Reactor.n phases=1 bus1=s.4 R=50 X=0")
    assert feeder.base_v[feeder.nodes.index("s.1")] == pytest.approx(base_v, rel=1e-4)
    assert read_script(feeder.script).base_v == pytest.approx(feeder.base_v)
