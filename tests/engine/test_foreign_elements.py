"""Circuits with elements that only OpenDSS can solve have the answers of a plain OpenDSS loop."""

import numpy as np
import opendssdirect
import pytest
from scipy import stats

import appf_uq as uq

FEEDER = """
New Circuit.f basekv=12.47 pu=1.02 mvasc3=200 mvasc1=210
New Line.a bus1=sourcebus bus2=a r1=0.9 x1=1.6 r0=2 x0=5 c1=0 c0=0 normamps=400
New Line.b bus1=a bus2=b r1=1.2 x1=1.1 r0=2 x0=4 c1=0 c0=0 normamps=300
New Load.a bus1=a kV=12.47 kW=1500 pf=0.95 vminpu=0.8
New Load.b bus1=b kV=12.47 kW=900 pf=0.9 vminpu=0.8
"""
PV = """
New PVSystem.p bus1=b kV=12.47 pmpp=800 kVA=1000 irradiance=0.8
New XYCurve.c npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
New InvControl.i VoltageChangeTolerance=1e-8 VarChangeTolerance=1e-7 DeltaQ_Factor=0.7
"""
ELEMENTS = {
    "indmach012.m": "New IndMach012.m bus1=b kV=12.47 kW=900 kVA=1200 conn=delta",
    "vccs.v": "New VCCS.v bus1=b.1 phases=1 prated=200000 vrated=7200 ppct=100",
    "upfc.u": """
        New Transformer.t phases=1 buses=[b.1 in.1] kVs=[7.2 0.24] kVAs=[50 50] xhl=2
        New XYCurve.loss npts=3 xarray=[0.9 1 1.1] yarray=[1.01 1.005 1.01]
        New UPFC.u phases=1 bus1=in.1 bus2=out.1 refkV=0.242 mode=1 losscurve=loss
        ~ tol1=0.001 Xs=0.02
        New UPFCControl.u
        New Load.home bus1=out.1 phases=1 kV=0.24 kW=20 pf=0.95
    """,
    "invcontrol.i": PV + "~ mode=AVR Vsetpoint=0.985",
    "invcontrol.i vv_drc": PV + "~ CombiMode=VV_DRC vvc_curve1=c",
    "invcontrol.i hysteresis": PV + "~ mode=voltvar vvc_curve1=c hysteresis_offset=-0.01",
}  # fmt: skip
END = "\nSet VoltageBases=[12.47 0.4157]\nCalcVoltageBases\n"


def plain_loop(script, nodes, factors):
    dss, found = opendssdirect.NewContext(), []
    for a, b in factors:
        dss.Commands(f"Clear\n{script}Set Tolerance=1e-9 MaxIterations=500 MaxControlIter=2000")
        dss.Commands(f"Solve\nEdit Load.a kW={1500 * a}\nEdit Load.b kW={900 * b}\nSolve")
        volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
        found.append([volts[node] for node in nodes])
    return np.array(found)


@pytest.fixture
def read(tmp_path):
    def read(name):
        (tmp_path / "f.dss").write_text(FEEDER + ELEMENTS[name] + END)
        return uq.read(tmp_path / "f.dss")

    return read


@pytest.mark.parametrize("name", ELEMENTS)
def test_the_answers_are_those_of_opendss(read, name):
    feeder, factors = read(name), np.random.default_rng(0).normal(1, 0.15, (300, 2))
    assert feeder.foreign == (name.split()[0],)
    flow = uq.PowerFlow(feeder, vary=["load.a", "load.b"])
    found = flow.solve(factors).magnitude_pu
    truth = plain_loop(FEEDER + ELEMENTS[name] + END, feeder.nodes, factors[::10]) / feeder.base_v
    np.testing.assert_allclose(found[::10], truth, atol=2e-5)


def test_a_study_spares_opendss_and_says_so(read, tmp_path):
    inputs = {"demand": uq.vary("load.*", stats.norm(1, 0.1), each=True)}
    study = uq.Study(read("indmach012.m"), inputs, limits=(0.95, 1.05))
    result = study.run(4000, rng=1)
    assert study.flow.calls.calls < 400
    assert "Because of indmach012.m, OpenDSS solved" in str(result.answer())
    assert 0.01 < result.risk().probability < 0.99
    direct = study.replace(solver="opendss").run(4000, rng=1)
    assert result.risk().probability == pytest.approx(direct.risk().probability, abs=1e-3)
    means = (each.statistics("totals").iloc[:, 0] for each in (result, direct))
    np.testing.assert_allclose(*means, rtol=1e-4)
    result.save(tmp_path / "r.nc")
    assert uq.load_result(tmp_path / "r.nc").feeder.foreign == ("indmach012.m",)


def test_what_cannot_know_the_element_is_refused(read):
    feeder = read("indmach012.m")
    with pytest.raises(ValueError, match=r"Only OpenDSS can solve indmach012\.m, and 'newton'"):
        uq.PowerFlow(feeder, solver="newton")
    with pytest.raises(ValueError, match=r"A time series cannot follow indmach012\.m"):
        uq.TimeSeries(feeder, profiles={"load.*": uq.example_profiles()["demand"]}).run(1)
    with pytest.raises(ValueError, match="indmach012"):
        uq.PowerFlow(feeder, vary=["indmach012.m"])
