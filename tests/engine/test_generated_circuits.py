"""Circuits drawn over the options of inverters and controls, against OpenDSS on its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.opendss import read_script

NETWORK = """New Circuit.drawn basekV=12.47 pu={pu}
New Line.in bus1=sourcebus bus2=a r1=0.2 x1=0.4 r0=0.6 x0=1.2 length=3 units=km
New Transformer.reg buses=[a b] kVs=[12.47 12.47] kVAs=[10000 10000] XHL=0.1 %loadloss=0.01
New Line.out bus1=b bus2=town r1=0.3 x1=0.5 r0=0.7 x0=1.4 length=6 units=km
New Load.town bus1=town kV=12.47 kW=1500 pf=0.93 vminpu=0.7 vmaxpu=1.3
New Load.lane phases=1 bus1=town.2 kV=7.2 kW=200 pf=0.97 vminpu=0.7 vmaxpu=1.3
New XYCurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[{q} {q} 0 0 -{q} -{q}]
New XYCurve.vw npts=4 xarray=[0.5 1.03 1.09 1.5] yarray=[1 1 0.2 0.2]
New XYCurve.wpf npts=4 xarray=[0 0.5 1 3] yarray=[-1 -1 -0.9 -0.9]
New XYCurve.wv npts=4 xarray=[0 0.5 1 3] yarray=[0 0 -0.44 -0.44]
New XYCurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.9 0.96 0.97]
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
Set MaxControlIter=2000
"""
TIGHT = "deltaQ_factor=0.3 deltaP_factor=0.3 VarChangeTolerance=1e-7 VoltageChangeTolerance=1e-8"


def drawn(rng):
    """A script, with the property that each input sets and its base value."""

    def one(*options):
        return options[rng.integers(len(options))]

    sun, priority = one(0.3, 0.6, 1), one("", "", "WattPriority=yes", "PFPriority=yes")
    setting = one("", "pf=-0.95", "pf=0.9", "kvar=-700", "kvar=400")
    limits = one("", "", "kvarMax=880 kvarMaxAbs=880", "kvarMax=500 kvarMaxAbs=500")
    pv = f"kVA=2000 Pmpp={one(1700, 2000, 2600)} irradiance={sun} {setting} {limits} {priority}"
    pv += one("", "", " EffCurve=eff", " %Pmpp=80", " %PMinNoVars=10 %PMinkvarMax=40")
    lines = [f"New PVSystem.farm bus1=town kV=12.47 %CutIn=0.1 %CutOut=0.1 {pv}"]
    inputs = {"load.town": ("kW", 1500), "pvsystem.farm": ("irradiance", sun)}
    mode = one(
        *[""] * 6,
        *["mode=voltvar vvc_curve1=vv", "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw"] * 2,
        "mode=voltwatt voltwatt_curve=vw",
        "mode=wattpf wattpf_curve=wpf",
        "mode=wattvar wattvar_curve=wv",
        "exp",
    )
    if one(0, 0, 1) and "mode=watt" not in mode:
        kw = one(600, -500)
        lines.append(
            "New Storage.bank bus1=town kV=12.47 kWrated=1500 kVA=1600 kWhrated=4000 %stored=50 "
            f"%IdlingkW=0 kW={kw} {one('', 'LimitCurrent=yes vminpu=0.99')}"
        )
        inputs["storage.bank"] = ("kW", kw)
    if mode == "exp":
        settings = one("VReg=1", "VReg=1.02 slope=22", "VReg=0 slope=22", "QmaxLead=0.2 Qbias=0.05")
        lines[0] += " WattPriority=yes PFPriority=no"  # Else the vars before can hold back watts.
        lines.append(f"New ExpControl.e deltaQ_factor=0.2 {settings}")
    elif mode:
        sensing = one("", "", "monVoltageCalc=max", "monVoltageCalc=min", "monVoltageCalc=2")
        if not sensing.endswith("2") and "storage.bank" not in inputs:
            sensing += one("", "", " monBus=[town.1.2 b.3] monBusesVbase=[12470 7200]")
        bases = one("", "RefReactivePower=VARMAX"), one("", "VoltWattYAxis=kVARatingPU")
        lines.append(f"New InvControl.i {mode} {sensing} {' '.join(bases)} {TIGHT}")
        lines.append("~ ActivePChangeTolerance=1e-7")
    if one(0, 1):
        lines.append(
            "New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=200 "
            f"{one('', 'R=2 X=1', 'LDC_Z=2')} {one('', 'reversible=yes', 'cogen=yes')} revVreg=121 "
            f"revBand=2 {one('', 'revR=3 revX=2', 'rev_Z=3')} {one('', '', 'revNeutral=yes')}"
        )
    # Beside inverter functions, a bank's steps in OpenDSS depend on how those are damped.
    if one(0, 1, 1) and not mode:
        rule_delays = one("", "Delay=30 DelayOFF=40", "Delay=5")
        bank = one("kvar=600", "kvar=600 states=[0]", "kvar=1200 numsteps=3 states=[0 0 0]")
        rule = one(
            "type=pf ONsetting=0.97 OFFsetting=-0.9",
            "ONsetting=0.97 OFFsetting=-0.9 type=pf",
            "type=kvar ONsetting=700 OFFsetting=-400",
            "type=kvar ONsetting=900 OFFsetting=-900 VoltOverride=yes Vmin=117 Vmax=130",
        )
        lines.append(f"New Capacitor.bank bus1=town kV=12.47 {bank}")
        lines.append(f"New CapControl.bank capacitor=bank element=Line.out {rule} {rule_delays}")
    script = NETWORK.format(pu=one(1, 1.04), q=one(0.44, 0.44, 0.9, 2), more="\n".join(lines))
    return script, inputs


def in_opendss(script, edits):
    """The base case, then the edits, then a solution. None where OpenDSS finds none."""
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    try:
        for line in [*script.split("\n"), "Set tolerance=1e-10 maxiter=200", "Solve", *edits]:
            dss.Text.Command(line)
        dss.Text.Command("Solve")
        return np.array(dss.Circuit.AllBusMagPu()) if dss.Solution.Converged() else None
    except opendssdirect.DSSException:
        return None
    finally:
        dss.Basic.ClearAll()


def errors_pu(seed):
    """Of some samples of one circuit, where OpenDSS solves them."""
    rng = np.random.default_rng(seed)
    script, inputs = drawn(rng)
    flow = uq.PowerFlow(read_script(script), vary=list(inputs), tol_pu=1e-7)
    x = rng.uniform(0.05, 2.2, (4, len(inputs)))
    found = []
    for factors, ours in zip(x, flow.solve(x).magnitude_pu, strict=True):
        values = zip(inputs.items(), factors, strict=True)
        edits = [f"Edit {name} {key}={base * factor}" for (name, (key, base)), factor in values]
        if (theirs := in_opendss(script, edits)) is not None:
            found.append(abs(ours - theirs).max())
    return script, found


@settings(max_examples=60)
@given(st.integers(0, 10_000))
def test_a_circuit_is_refused_or_equals_opendss_in_every_sample(seed):
    try:
        script, found = errors_pu(seed)
    except uq.FeederError:
        return
    # An ExpControl stops at a tolerance of its own.
    assert found == pytest.approx([0] * len(found), abs=3e-4 if "ExpControl" in script else 1e-5)
