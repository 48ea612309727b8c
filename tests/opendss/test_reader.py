"""What the reader makes of a circuit, against OpenDSS on its own and against the scripts' text."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.opendss.reader import read_changed
from appf_uq.opendss.reading import devices
from tests.engine.test_generated_circuits import in_opendss

BASE = """Clear
New Circuit.small basekV=12.47
New Line.a bus1=sourcebus bus2=a length=2 units=km
New Load.a bus1=a kV=12.47 kW=1000 pf=0.9
"""
BASES = "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"
CURVE = "New XYCurve.c npts=2 xarray=[0.9 1.1] yarray=[0.2 -0.2]\n"
PV = CURVE + "New PVSystem.p bus1=a kV=12.47 Pmpp=100 kVA=120\n"
REGULATOR = """New Transformer.r buses=[a r] kVs=[12.47 12.47] kVAs=[5000 5000] XHL=0.1
New RegControl.r transformer=r winding=2 vreg=124 band=2
"""
PUBLIC = {
    "13Bus/IEEE13Nodeckt.dss": (41, 15),
    "34Bus/ieee34Mod1.dss": (95, 68),
    "37Bus/ieee37.dss": (117, 30),
    "123Bus/IEEE123Master.dss": (278, 91),
    "8500-Node/Master.dss": (8531, 1177),
    "LVTestCase/Master.dss": (2721, 55),
    "ckt5/Master_ckt5.dss": (3437, 1379),
    "J1/Master_withPV.dss": (4245, 1385),
    "IEEE 30 Bus/Master.dss": (90, 21),
    "4Bus-YD-Bal/4Bus-YD-Bal.DSS": (13, 1),
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss": (12, 3),
}


def small(extra="", after=""):
    return read_script(BASE + extra + "\n" + BASES + after)


def assert_as_in_opendss(feeder, commands):
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    for command in [*commands, "Set tolerance=1e-10 maxiter=500 maxcontroliter=100", "Solve"]:
        dss.Text.Command(command)
    assert feeder.nodes == tuple(dss.Circuit.AllNodeNames())
    assert feeder.loads == tuple(f"load.{load.Name()}" for load in dss.Loads)
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    assert (abs(feeder.base_case_v - volts) / feeder.base_v).max() < 1e-6
    np.testing.assert_allclose(abs(volts) / feeder.base_v, dss.Circuit.AllBusMagPu(), atol=1e-9)
    elements = feeder.elements
    conductor_v = np.append(volts, 0)[elements.conductor_node]
    absorbed_w = (conductor_v * (elements.primitive_s @ conductor_v).conj()).real
    loss_w = absorbed_w[elements.lossy[elements.conductor_element]].sum()
    assert loss_w == pytest.approx(dss.Circuit.Losses()[0], rel=1e-4)
    taps = [regulator.TapNumber() for regulator in dss.RegControls]
    dss.Basic.ClearAll()
    return taps


@pytest.mark.parametrize("entry", PUBLIC)
@pytest.mark.slow
def test_public_feeders(public_feeders, entry):
    feeder = uq.read(public_feeders / entry)
    assert (len(feeder.nodes), len(feeder.loads)) == PUBLIC[entry]
    taps = assert_as_in_opendss(feeder, [f'Redirect "{public_feeders / entry}"'])
    assert [regulator.base_position for regulator in feeder.regulators] == taps
    # One has delta loads on a single node, and the other sags to under 0.8 pu by design.
    odd = {
        "34Bus/ieee34Mod1.dss": "far from their own kV",
        "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss": "over 20% from",
        "ckt5/Master_ckt5.dss": "does not use the shapes",
        "J1/Master_withPV.dss": "does not use the shapes",
        "LVTestCase/Master.dss": "does not use the shapes",
    }
    assert [odd[entry] in note for note in feeder.notes] == [True] * (entry in odd)


@pytest.mark.parametrize("name", ["mesh", "capacitor_controls", "asymmetric_source", "multipliers"])
def test_small_circuits_and_their_own_script(circuits, name):
    feeder = uq.read(circuits / f"{name}.dss")
    assert_as_in_opendss(feeder, [f'Redirect "{circuits / name}.dss"'])
    np.testing.assert_allclose(read_script(feeder.script).base_case_v, feeder.base_case_v, 1e-8)


def test_commands_run_after_the_file(circuits):
    feeder = uq.read(circuits / "mesh.dss", commands=["batchedit load..* kW=10", "disable load.b1"])
    assert "load.b1" not in feeder.loads
    assert feeder.devices.kw.tolist() == [10] * 4
    assert feeder.commands == ("batchedit load..* kW=10", "disable load.b1")
    with pytest.raises(uq.FeederError, match="commands, line 2"):
        uq.read(circuits / "mesh.dss", commands=["solve", "edit load.a kw=x"])


def test_multipliers(circuits):
    found = uq.read(circuits / "multipliers.dss").devices
    kw = dict(zip(found.names, found.kw, strict=True))
    assert kw["load.plain"] == pytest.approx(900 * 0.7 * 1.025**4)
    assert kw["load.fixed"] == pytest.approx(300 * 1.025**4)
    assert kw["load.growing"] == pytest.approx(200 * 0.7 * 1.1**2 * 1.02**2)
    assert (kw["generator.plain"], kw["generator.fixed"]) == pytest.approx((-240, -100))


def test_only_ratings_that_are_given_count():
    feeder = small(
        """New LineCode.rated r1=0.1 x1=0.1 normamps=400
        New LineCode.unrated r1=0.1 x1=0.1
        New Line.by_code bus1=a bus2=b linecode=rated
        New Line.by_default bus1=a bus2=c linecode=unrated
        New Line.own bus1=a bus2=d linecode=unrated normamps=400
        New Line.own_first bus1=a bus2=e normamps=150
        New Line.switch bus1=a bus2=f switch=yes
        New Transformer.t buses=[a low] kVs=[12.47 0.48] kVAs=[500 500]"""
    )
    elements = feeder.elements
    rated = [
        name for name, is_rated in zip(elements.names, elements.rated, strict=True) if is_rated
    ]
    assert rated == ["line.by_code", "line.own", "line.own_first", "transformer.t"]
    rating = elements.conductor_rating_a[elements.conductor_start[-2] :]
    np.testing.assert_allclose(rating, [1.1 * 500 / 12.47 / 3**0.5] * 3 + [np.nan] * 5)


@pytest.mark.parametrize(
    ("extra", "after", "note"),
    [
        ("", "Set mode=daily number=3\nSolve", "ends in daily mode"),
        ("", "Solve mode=yearly number=9000000", "long time-series Solve"),
        ("", "Solve\nSolve mode=harmonics", "no power flow"),
        ("", "Solve mode=faultstudy\nSet mode=snap", "no power flow"),
        ("", "Solve\nSet mode=dynamic\nSolve", "no power flow"),
        ("", "Set controlmode=time", "static mode"),
        ("New Fuse.f monitoredobj=Line.a ratedcurrent=200", "", "fuse.f"),
        ("New Relay.r monitoredobj=Line.a", "", "relay.r"),
        ("New Recloser.r monitoredobj=Line.a phasetrip=900 groundtrip=900", "", "recloser.r"),
        ("New SwtControl.s switchedobj=Line.a", "", "swtcontrol.s"),
        ("Edit Load.nowhere kW=5", "", "Load.nowhere, which does not exist"),
        ("New Load.a kW=1000", "", "load.a is defined again in script, line 5"),
        ("New Generator.g bus1=a\nOpen Generator.g 1", "", "power is zero: generator.g"),
        (CURVE + "New InvControl.i mode=voltvar vvc_curve1=c", "Show taps", "Skipped Show"),
        ("", "Buscoords absent.csv", "coordinates are missing"),
    ],
)
def test_what_changes_no_voltage_leaves_a_note(extra, after, note):
    feeder = small(extra, after)
    assert note in " ".join(feeder.notes)
    np.testing.assert_allclose(feeder.base_case_v, small().base_case_v, rtol=1e-8)


def test_other_controls_act_once_and_are_then_held():
    extra = """New Storage.s bus1=a kV=12.47 kWrated=500 kVA=500 kWhrated=2000
    New StorageController.c element=Line.a modedis=peakshave kWtarget=800 monphase=avg
    New Capacitor.c bus1=a kV=12.47 kvar=300
    New CapControl.clock capacitor=c element=Line.a type=time onsetting=6 offsetting=20
    """
    feeder = small(extra)
    assert_as_in_opendss(feeder, (BASE + extra + BASES).splitlines())
    assert feeder.devices.kw[1] < -100
    assert not feeder.capacitors
    assert "storagecontroller.c, capcontrol.clock" in feeder.notes[0]


def test_controls_that_are_off_are_no_controls():
    assert small(REGULATOR).regulators[0].base_position > 0
    for feeder in small(REGULATOR, "Set controlmode=off"), small(REGULATOR + "~ maxtapchange=0"):
        assert not feeder.regulators
        assert "regcontrol.r" in feeder.notes[0]
        np.testing.assert_allclose(feeder.base_case_v[-1], feeder.base_case_v[-4], rtol=1e-5)
    off = small(PV + "New InvControl.i mode=voltvar vvc_curve1=c", "Set controlmode=off")
    assert off.devices.equipment[1].response is None


def test_the_limit_on_control_iterations_is_raised():
    slow = REGULATOR + "~ maxtapchange=1"
    feeder = small(slow, "Set maxcontroliter=2\nSolve")
    assert feeder.regulators[0].base_position == small(slow).regulators[0].base_position > 2
    assert feeder.max_control_iterations == 100
    assert small(slow, "Set maxcontroliter=300").max_control_iterations == 300


def test_admittance_load_model():
    after = "Set loadmodel=admittance"
    feeder = small(PV, after)
    assert_as_in_opendss(feeder, (BASE + PV + BASES + after).splitlines())
    assert "constant impedance" in feeder.notes[0]


def test_missing_voltage_bases_come_from_the_windings(circuits):
    text = (circuits / "split_phase.dss").read_text()
    feeder = read_script(text[: text.index("Set VoltageBases")])
    np.testing.assert_allclose(feeder.base_v, [12470 / 3**0.5] * 6 + [120] * 4)
    assert "no voltage base" in feeder.notes[0]
    late = small(after="New Transformer.t buses=[a low] kVs=[12.47 4.16]")
    assert late.base_v[-1] == pytest.approx(4160 / 3**0.5)
    assert "base for low." in late.notes[0]
    wrong = small("New Transformer.t buses=[a low] kVs=[12.47 4.16]")
    assert "low is 7200 V to neutral, but their supply is rated 2402 V" in wrong.notes[0]
    assert wrong.base_v[-1] == pytest.approx(4160 / 3**0.5)


def test_islands_are_dead_and_change_nothing_else(circuits):
    feeder = uq.read(circuits / "island.dss", commands=["Solve"])
    dead = {node for node, live in zip(feeder.nodes, feeder.live, strict=True) if not live}
    assert dead == {f"{bus}.{phase}" for bus in "cdxy" for phase in "123"}
    assert not feeder.base_case_v[~feeder.live].any()
    assert all(name in " ".join(feeder.notes) for name in ("load.cut_off", "load.opened", "c.1"))
    gone = ["line.switch", "line.d", "line.stray", "load.cut_off", "load.opened"]
    without = uq.read(circuits / "island.dss", commands=[f"Disable {name}" for name in gone])
    np.testing.assert_allclose(feeder.base_case_v[feeder.live], without.base_case_v, atol=1e-4)


@pytest.mark.parametrize("commands", [[], ["Close Line.switch 1"]])
def test_the_script_of_a_feeder_with_an_island_reads_again(circuits, commands):
    first = uq.read(circuits / "island.dss")
    expected = uq.read(circuits / "island.dss", commands=commands)
    for feeder in (read_script(first.script, commands=commands), read_changed(first, commands)):
        assert feeder.nodes == expected.nodes
        np.testing.assert_allclose(feeder.base_case_v, expected.base_case_v, atol=1e-4)
        assert not any("defined again" in note for note in feeder.notes)


@pytest.mark.parametrize(
    ("own", "commands"),
    [
        ([], ["Close Load.opened 1"]),
        (["New Generator.g bus1=d kV=12.47 kW=500 model=2"], ["Close Line.switch 1"]),
        (["New Fuse.f MonitoredObj=Line.b RatedCurrent=1"], ["Edit Load.a kW=800"]),
    ],
)
def test_more_commands_act_as_if_they_stood_in_the_files(circuits, own, commands):
    feeder = read_changed(uq.read(circuits / "island.dss", commands=own), commands)
    expected = uq.read(circuits / "island.dss", commands=own + commands)
    np.testing.assert_allclose(feeder.base_case_v, expected.base_case_v, atol=1e-4)


def test_more_commands_leave_added_pv_out_of_a_control_without_a_list(circuits):
    own = [
        "New PVSystem.old bus1=b kV=12.47 kVA=100 Pmpp=80",
        "New XYCurve.c npts=2 xarray=[0.5 1.5] yarray=[1 -1]",
        "New InvControl.all mode=voltvar vvc_curve1=c",
    ]
    feeder = uq.read(circuits / "island.dss", commands=own).with_der(uq.PV(50, bus="a"))
    old, added = read_changed(feeder, ["Edit Load.a kW=800"]).devices.equipment[-2:]
    assert old.response
    assert not added.response


def test_only_the_further_commands_must_name_what_exists(circuits):
    feeder = uq.read(circuits / "island.dss", commands=["Edit Load.gone kW=1"])
    assert read_changed(feeder, ["Edit Load.a kW=800"]).loads
    with pytest.raises(uq.FeederError, match=r"line 1: It edits Load\.lost, which does not exist"):
        read_changed(feeder, ["Edit Load.lost kW=800"])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("Nwe Load.b bus1=a", r"line 5: 'Nwe' is not an OpenDSS command. Did you mean 'new'"),
        ("New Load.b bus1=a kww=3", r"line 5: OpenDSS rejects .*kww"),
        ("New Lood.b bus1=a", r"line 5: .*Lood"),
        ("New Load.b bus1=a kW=many", r"line 5: .*many"),
        ("New Line.b bus1=a bus2=b linecode=absent", r"line 5: .*absent"),
        ("New", "line 5: New names no object"),
        ("Redirect absent.dss", r"line 5: 'absent.dss' does not exist"),
        ("New Load.b bus1=a kV=0", r"line 5: load.b has kV=0; it must be positive"),
        ("New Load.b bus1=a.1.2.3.4 rneut=5", r"line 5: load.b has an Rneut"),
        ("New Load.b bus1=a\nOpen Load.b 1 2", r"load.b is only partly open"),
        ("New Generator.g bus1=a model=6 usermodel=x.dll", r"generator.g has model=6"),
        ("New PVSystem.p bus1=a balanced=yes", r"pvsystem.p has Balanced"),
        ("New VSConverter.c bus1=a.1.2.3.4", "vsconverter.c is a VSConverter, for which"),
        ("New GICLine.m bus1=a bus2=b", r"gicline.m is of a class that is not supported"),
        (PV + "New ExpControl.e preferq=yes", r"line 7: expcontrol.e has PreferQ"),
        (
            REGULATOR + "New RegControl.twin transformer=r winding=2 vreg=124",
            "shares transformer.r",
        ),
        ("New Load.b bus1=a kW=1e6 vminpu=0 vlowpu=0", r"does not converge.* at node a\."),
        (
            "New Capacitor.c bus1=a kV=12.47 kvar=900\n"
            "New CapControl.c capacitor=c element=Line.a type=kvar onsetting=200 offsetting=0",
            "do not settle: capcontrol.c keep moving",
        ),
        ("Disable Vsource.source", "Vsource"),
        ("New Circuit.second", "line 5: A circuit exists already"),
        ("New Load.b bus1=a phases=4", "load.b has phases=4; the limit is 3"),
        ("New Line.b bus1=a bus2=b phases=20000", "the limit is 100"),
        ("New Line.b bus1=a bus2=b length=0", 'Line "b"'),
        ("New Load.b bus1=a kW=1,5", "line 5: load.b has kW=1 and pf=5"),
        ("New Load.b bus1=a model=8", "load.b has model=8 but no ZIPV"),
        (REGULATOR + "~ bus=nowhere", "regcontrol.r senses Bus=nowhere"),
        (PV + "New InvControl.i mode=voltvar vvc_curve1=c monbus=[z.1]\nSolve", "z.1 in MonBus"),
    ],
)
def test_refusals_name_the_cause(extra, message):
    with pytest.raises(uq.FeederError, match=message):
        small(extra)


def test_a_script_must_define_a_circuit():
    with pytest.raises(uq.FeederError, match="defines no circuit"):
        read_script("! Nothing here")


@pytest.mark.usefixtures("reading_in_this_process")
def test_a_device_that_the_model_misses_is_named(monkeypatch):
    monkeypatch.setattr(devices, "_load_law", lambda model, **band: devices.load_law(2))
    with pytest.raises(uq.FeederError, match=r"line 4: load\.a draws 1000\+484.* would be off by"):
        small()


def test_feeders_are_immutable_also_after_pickling(circuits):
    original = uq.read(circuits / "regulator_with_volt_var.dss")
    assert original.topology.buses
    for feeder in original, pickle.loads(pickle.dumps(original)):
        parts = [feeder, feeder.elements, feeder.devices, feeder.topology, *feeder.sources]
        parts += [*feeder.regulators, *feeder.capacitors, feeder.elements.primitive_s]
        arrays = [v for part in parts for v in vars(part).values() if isinstance(v, np.ndarray)]
        assert len(arrays) > 25
        assert not any(array.flags.writeable for array in arrays)
        with pytest.raises(AttributeError):
            feeder.name = "other"
        assert len(repr(feeder)) < 150


def test_the_example_has_what_it_promises():
    feeder = uq.example_feeder()
    v_pu = abs(feeder.base_case_v) / feeder.base_v
    assert 200 < len(v_pu) < 500
    assert 0.96 < v_pu.min() < v_pu.max() < 1.045
    assert (len(feeder.regulators), len(feeder.capacitors), feeder.notes) == (3, 1, ())
    assert np.isfinite(feeder.topology.xy).all()
    assert feeder.elements.rated.sum() == len(feeder.elements.names) - 2


def test_importing_loads_nothing_heavy():
    code = """if True:
        import sys, appf_uq
        assert not {"numpy", "dss_python_backend"} & set(sys.modules)
        appf_uq.example_feeder()
        assert not {"llvmlite", "pandas", "scipy.stats"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True)


WEAK_GRID = """New Circuit.weak basekV=11 R1=7 X1=7 R0=7 X0=7 pu={pu}
New PVSystem.farm bus1=sourcebus kV=11 Pmpp=900 vmaxpu=1.3 {system}
New XYCurve.cut npts=3 xarray=[1 1.03 1.09] yarray=[1 1 {last}]
New XYCurve.vars npts=4 xarray=[0.5 0.93 1.06 1.5] yarray=[1 1 -1 -1]
New XYCurve.turn npts=5 xarray=[0 0.3 0.4 0.4 1] yarray=[0.92 0.92 1 -1 -0.92]
New InvControl.c {control} DeltaP_factor=0.2 DeltaQ_factor=0.2
~ ActivePChangeTolerance=1e-7 VarChangeTolerance=1e-7 VoltageChangeTolerance=1e-8
Set VoltageBases=[11]
CalcVoltageBases
Set MaxControlIter=2000
"""
VOLT_WATT = "mode=voltwatt voltwatt_curve=cut"


@pytest.mark.parametrize(
    ("system", "control"),
    [
        ("kVA=900", VOLT_WATT),
        ("kVA=900 pf=0.9", f"{VOLT_WATT} VoltWattYAxis=PAvailablePU"),
        ("kVA=900 pf=0.5 PFPriority=yes kvarMax=250 kvarMaxAbs=250", VOLT_WATT),
        ("kVA=1000 kvarMax=250", "combimode=vv_vw voltwatt_curve=cut vvc_curve1=vars"),
        ("kVA=900", "mode=voltvar vvc_curve1=vars RefReactivePower=VARMAX"),
        ("kVA=1000", "mode=wattpf wattpf_curve=turn"),
    ],
)
def test_ordinary_inverter_functions_are_read_and_equal_opendss(system, control):
    script = WEAK_GRID.format(pu=1, last=0, system=system, control=control)
    flow = uq.PowerFlow(read_script(script), vary=["pvsystem.farm"], tol_pu=1e-7)
    for sun in (0.35, 0.7, 1.0):
        theirs = in_opendss(script, [f"Edit PVSystem.farm irradiance={sun}"])
        np.testing.assert_allclose(flow.solve([[sun]]).magnitude_pu[0], theirs, atol=1e-5)


@pytest.mark.parametrize("last", [0, 0.2])
@pytest.mark.parametrize("solver", ["auto", "opendss"])
def test_past_the_end_of_a_volt_watt_curve_no_power_is_drawn(last, solver):
    feeder = read_script(WEAK_GRID.format(pu=1, last=last, system="kVA=900", control=VOLT_WATT))
    flow = uq.PowerFlow(feeder, vary=["vsource.source"], solver=solver, tol_pu=1e-7)
    np.testing.assert_allclose(flow.solve([[1.13]]).magnitude_pu, 1.13, atol=1e-6)


def test_elements_of_another_frequency_are_a_finding():
    more = """New LineCode.wire nphases=3 r1=0.2 x1=0.3 units=km BaseFreq=50
    New Line.b bus1=a bus2=b linecode=wire
    New Reactor.r bus1=b bus2=c X=1 BaseFreq=50
    """
    (finding,) = read_script(BASE + more + BASES).findings
    assert "at 50 Hz, but the circuit is solved at 60 Hz" in finding
    assert "linecode.wire" in finding
    assert "reactor.r" in finding
    mended = BASE.replace("Clear", "Set DefaultBaseFrequency=50") + more + BASES
    assert not read_script(mended).findings


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("New Load.b bus1=a model=12", r"line 5: .* in its place: 1 \(.*; 8 \(ZIPV"),
        ("New Load.b bus1=a conn=zigzag", "in its place: wye; delta"),
        ("New CapControl.c type=watts", "in its place: Current; Voltage; kvar"),
    ],
)
def test_a_rejected_choice_gets_the_valid_ones(statement, words):
    with pytest.raises(uq.FeederError, match=words):
        read_script(BASE + statement)


def test_an_inverter_with_a_generators_model_has_constant_power():
    plain, other = (read_script(f"{BASE}{PV}~ {model}\n{BASES}") for model in ("model=1", "Mode=7"))
    np.testing.assert_array_equal(other.base_case_v, plain.base_case_v)
    assert "is read as model=1" in other.notes[0]


@pytest.mark.parametrize("kw", [1800, 2000, 2200])
def test_a_capacitor_that_waits_for_a_tap_to_reach_its_end_is_read(kw):
    """OpenDSS can spend a round on the last round-off of a tap, while the capacitor waits."""
    script = f"""
New Circuit.long basekV=12.47 pu=1.02 MVAsc3=200 MVAsc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.42 r0=0.65 x0=1.3 c1=0 c0=0 units=km
New Line.a bus1=sourcebus bus2=a linecode=wire length=4.4 units=km
New Transformer.r buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
New RegControl.r transformer=r winding=2 vreg=122 band=2 ptratio=60 delay=30
New Line.b bus1=r bus2=b linecode=wire length=4.4 units=km
New Load.a bus1=a kV=12.47 kW=1200 pf=0.9 vminpu=0.6 vmaxpu=1.4
New Load.b bus1=b kV=12.47 kW={kw} pf=0.9 vminpu=0.6 vmaxpu=1.4
New Capacitor.c bus1=b kV=12.47 kvar=750
New CapControl.c capacitor=c element=line.b terminal=2 type=voltage on=118 off=124.5 delay=10
Set VoltageBases=[12.47]
CalcVoltageBases
"""
    assert read_script(script).control_names == ("regcontrol.r", "capcontrol.c")
