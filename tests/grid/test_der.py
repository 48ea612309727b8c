"""Adding DER. That they act as in OpenDSS is tested with the reference solver."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.grid.inverters import inverter_output, sensed_pu
from appf_uq.opendss import export_script, read_script


def ports_of(feeder, name):
    k = feeder.devices.names.index(name)
    ports = feeder.devices.port_nodes[slice(*feeder.devices.port_start[k : k + 2])]
    return [tuple(feeder.nodes[node] if node >= 0 else "0" for node in port) for port in ports]


def test_adding_leaves_the_base_case_and_names_each_record():
    feeder = uq.example_feeder()
    records = [uq.PV(5, customer="Homes_A1"), uq.PV(7, customer="load.homes_a1")]
    records += [uq.Wind(900, bus="T5"), uq.Battery(-20, bus="t5.2"), uq.EVCharger(11, bus="mill")]
    changed = feeder.with_der(records)
    names = ("pvsystem.pv_homes_a1", "pvsystem.pv_homes_a1_2", "generator.wind_t5")
    names += ("storage.battery_t5_2", "load.ev_mill")
    assert changed.devices.names == feeder.devices.names + names
    assert tuple(record.element for record in changed.der) == names
    assert changed.devices.kw[-5:].tolist() == [-5, -7, -900, 20, 11]
    assert changed.loads == (*feeder.loads, "load.ev_mill")
    assert changed.base_case_v is feeder.base_case_v
    assert changed.regulators == feeder.regulators
    assert feeder.der == ()
    assert not changed.devices.kw.flags.writeable
    assert feeder.with_der(changed.der).script == changed.script


def test_connections_at_a_bus(circuits):
    floating = uq.read(circuits / "floating_delta.dss").with_der([uq.PV(9, bus="b")])
    assert ports_of(floating, "pvsystem.pv_b") == [("b.1", "b.2"), ("b.2", "b.3"), ("b.3", "b.1")]
    assert floating.devices.port_base_v[-1] == pytest.approx(4800)
    with pytest.raises(ValueError, match="ungrounded"):
        floating.with_der([uq.PV(9, bus="b.1")])
    four_wire = uq.read(circuits / "neutral_wire.dss").with_der([uq.PV(9, bus="b.3")])
    assert ports_of(four_wire, "pvsystem.pv_b_3") == [("b.3", "b.1")]


@pytest.mark.parametrize(
    ("circuit", "bus"),
    [("floating_delta", "b"), ("floating_delta", "b.1.2"), ("neutral_wire", "b.3")],
)
def test_without_a_ground_an_inverter_senses_its_own_terminals(circuits, circuit, bus):
    feeder = uq.read(circuits / f"{circuit}.dss")
    feeder = feeder.with_der([uq.PV(9, bus=bus, name="new", volt_var="A")])
    ends = [[feeder.node_index[n] for n in port] for port in ports_of(feeder, "pvsystem.new")]
    across_v = abs(np.diff(feeder.base_case_v[ends])).mean()
    v_pu = sensed_pu(feeder.devices.equipment[-1].response, feeder.base_case_v + 100)
    assert v_pu == pytest.approx(across_v / feeder.devices.port_base_v[-1])
    solved = read_script(feeder.script)
    ours = uq.PowerFlow(feeder, vary=["pvsystem.new"], tol_pu=1e-7).solve([[1.0]]).magnitude_pu[0]
    np.testing.assert_allclose(ours, abs(solved.base_case_v / solved.base_v), atol=1e-6)


SAGGING = """New Circuit.sag basekV=12.47 pu=0.9 MVAsc3=1e5 MVAsc1=1e5
New PVSystem.own bus1=sourcebus kV=12.47 kVA=100 Pmpp=100 %CutIn=0 %CutOut=0 vminpu=0.7
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.mark.parametrize("name", ["pvsystem.own", "pvsystem.new"])
def test_volt_var_gives_no_vars_in_the_dark(name):
    """IEEE 1547-2018, 5.2: none under 5% of the rated power, and 44% of the kVA from 20%."""
    feeder = read_script(SAGGING)
    if name.endswith("own"):
        feeder = feeder.with_inverter_control(volt_var="B")
    else:
        feeder = feeder.with_der(uq.PV(100, bus="sourcebus", name="new", volt_var="B"))
    x = np.array([[0, 1], [0.04, 1], [0.1, 1], [0.2, 1], [0.6, 1], [0.04, 3], [0.1, 3], [0.3, 0.5]])
    expected_kvar = [0, 0, 22, 44, 44, 0, 66, 22]
    vary = [name, f"{name}:size"]
    for solver in ("auto", "newton", "opendss"):
        found = uq.PowerFlow(feeder, vary=vary, solver=solver, tol_pu=1e-7).solve(x)
        np.testing.assert_allclose(-found.head_kvar, expected_kvar, atol=0.02, err_msg=solver)
    for row, kvar in list(zip(x, expected_kvar, strict=True))[1::2]:
        exported = read_script(export_script(feeder, vary, row))
        assert -exported.devices.kvar.sum() == pytest.approx(kvar, abs=0.02)


@pytest.mark.parametrize("solver", ["auto", "newton", "opendss"])
def test_vars_stay_when_volt_watt_takes_the_watts(solver):
    plant = uq.PV(100, bus="sourcebus", name="new", volt_var="B", volt_watt=True)
    feeder = read_script(SAGGING.replace("pu=0.9 ", "pu=1.12 ")).with_der(plant)
    flow = uq.PowerFlow(feeder, vary=["pvsystem.new"], solver=solver, tol_pu=1e-7)
    np.testing.assert_allclose(flow.solve([0.8, 0.04, 0.1]).head_kvar, [44, 0, 44], atol=0.02)
    assert read_script(export_script(feeder)).devices.kvar.sum() == pytest.approx(44, abs=0.02)


def test_opendss_senses_the_same_nodes_where_a_bus_lacks_a_phase(circuits):
    spur = ["New Line.z phases=2 bus1=a.3.2 bus2=z.3.2", "CalcVoltageBases"]
    feeder = uq.read(circuits / "mesh.dss", commands=spur)
    feeder = feeder.with_der([uq.PV(50, bus="z", connection="delta", volt_var="A")])
    read = read_script(feeder.script)  # Reading checks the vars against OpenDSS's.
    sensed = read.devices.equipment[-1].response.sensed_nodes
    assert [read.nodes[k] for k in sensed] == ["z.2", "z.3"]


@pytest.mark.parametrize("customer", ["leg2", "both_legs", "range"])
def test_split_phase_services_are_sensed_at_their_own_voltage(circuits, customer):
    feeder = uq.read(circuits / "split_phase.dss")
    feeder = feeder.with_der([uq.PV(5, customer=customer, volt_var="B")])
    assert ports_of(feeder, f"pvsystem.pv_{customer}") == ports_of(feeder, f"load.{customer}")
    v_pu = sensed_pu(feeder.devices.equipment[-1].response, feeder.base_case_v)
    first, second = feeder.base_case_v[-2:]
    assert v_pu == pytest.approx(abs(first - second) / 240, abs=0.005)


@pytest.mark.parametrize(
    ("options", "v_pu", "kw", "kvar"),
    [
        ({"volt_var": "B"}, 0.5, 80, 44),
        ({"volt_var": "B"}, 0.95, 80, 22),
        ({"volt_var": "B"}, 1.01, 80, 0),
        ({"volt_var": "B"}, 1.2, 80, -44),
        ({"volt_var": "a"}, 1.05, 80, -12.5),
        ({"volt_watt": True}, 1.06, 80, 0),
        ({"volt_watt": True, "kva": 40}, 1.09, 10, 0),  # IEEE 1547 counts from the rated AC power
        ({"volt_watt": True}, 1.09, 20, 0),
        ({"volt_var": [(1, 0), (1.1, -0.8)]}, 1.3, 60, -80),
        ({"volt_var": [(1, 0), (1.1, -0.8)], "priority": "watt"}, 1.3, 80, -60),
        ({"power_factor": -0.8}, 1.0, 80, -60),
        ({"cut_in": 0.2, "irradiance": 0.24, "volt_var": "B"}, 1.2, 0, 0),
    ],
)
def test_inverter_functions(options, v_pu, kw, kvar):
    feeder = uq.example_feeder().with_der([uq.PV(80, bus="t3", **{"kva": 100} | options)])
    inverter = feeder.devices.equipment[-1]
    assert inverter_output(inverter, inverter.dc_kw, v_pu) == pytest.approx((kw, kvar))


def test_inverter_control_reaches_only_what_matches():
    feeder = uq.example_feeder().with_der([uq.PV(5, bus="t3", name="Roofs_new", power_factor=0.9)])
    changed = feeder.with_inverter_control("ROOFS_*", volt_var="B")
    for name, equipment in zip(changed.devices.names, changed.devices.equipment, strict=True):
        assert bool(equipment and equipment.response) == name.startswith("pvsystem.roofs_")
    assert changed.der == (uq.PV(5, bus="t3", name="Roofs_new", volt_var="B", kva=5 / 0.9),)
    with pytest.raises(ValueError, match=r"Did you mean 'pvsystem\.dairy'"):
        feeder.with_inverter_control("diary", volt_watt=True)


@given(st.floats(0.01, 3), st.integers(0, 99), st.booleans())
def test_spreading_meets_the_penetration_and_nests(penetration, seed, match_load):
    feeder, template = uq.example_feeder(), uq.PV(20, kva=22)
    options = {"rng": seed, "match_load": match_load, "customers": "homes_*"}
    more = uq.spread(feeder, template, penetration=penetration, **options)
    fewer = uq.spread(feeder, template, penetration=penetration / 2, **options)
    is_home = np.char.startswith(feeder.devices.names, "load.homes")
    assert sum(pv.kw for pv in more) == pytest.approx(
        penetration * feeder.devices.kw[is_home].sum()
    )
    assert more[: len(fewer) - 1] == fewer[:-1]
    assert len({pv.customer for pv in more}) == min(len(more), is_home.sum())
    assert all(pv.kva == pytest.approx(1.1 * pv.kw) for pv in more)
    assert len(feeder.with_der(more).der) == len(more)


def test_spreading_nothing_and_too_much():
    feeder = uq.example_feeder()
    assert uq.spread(feeder, uq.PV(5), penetration=0) == ()
    with pytest.raises(ValueError, match="limit is 200,000"):
        uq.spread(feeder, uq.PV(5), penetration=1e9)


@pytest.mark.parametrize(
    "record",
    [
        uq.PV(np.float32(5), bus=671, volt_var=[[0.9, 0.3], [1.1, -0.3]], volt_watt=True, kva=6),
        uq.Wind(2000, bus="a.1", power_curve=[(3, 0), (10, 1), (20, 1)], speed_m_s=7),
        uq.Battery(-4, customer="x", name="b1"),
        uq.EVCharger(11),
    ],
)
def test_records_survive_json(record):
    assert uq.DER.from_dict(json.loads(json.dumps(record.to_dict()))) == record


@pytest.mark.parametrize(
    ("plain", "message"),
    [
        ({"kind": "hydro"}, "kind must be one of pv, wind, battery, ev"),
        ({"kw": -5}, "kw of a PV must be a positive number, not -5"),
        ({"kw": math.nan}, "positive number"),
        ({"kw": "5"}, "positive number"),
        ({"volt_vars": "B"}, "Did you mean 'volt_var'"),
        ({"volt_var": "C"}, "'A', 'B' or a list of points"),
        ({"volt_var": [[1.1, 0], [0.9, 0.3]]}, "rising x"),
        ({"volt_watt": [[230, 1], [253, 0]]}, "voltages in pu"),
        ({"volt_var": "B", "power_factor": 0.9}, "1 with volt_var"),
        ({"power_factor": 95}, "between -1 and 1"),
        ({"name": "a b\nShow voltages"}, "printable text"),
        ({"name": "dairy"}, "pvsystem.dairy exists already"),
        ({"customer": "mill"}, "either the customer"),
        ({"bus": "mil"}, "Did you mean 'mill'"),
        ({"bus": "a1.2"}, r"which has a1\.1"),
        ({"bus": None, "customer": "skool"}, "Did you mean 'load.school'"),
        ({"bus": None}, "has no place"),
        ({"kind": "wind", "speed_m_s": 1}, "gives power"),
    ],
)
def test_mistakes_are_named(plain, message):
    with pytest.raises(ValueError, match=message):
        uq.example_feeder().with_der(
            [uq.DER.from_dict({"kind": "pv", "kw": 5, "bus": "t3"} | plain)]
        )


TABLE = """kind,bus,customer,kw,power_factor,volt_var,volt_watt
pv,650.10,,5.5,,B,yes
Battery,,Load.x,-3,0.9,,no
wind,671,,1200,,,
"""


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ";").replace("5.5", "5,5").replace("0.9", "0,9").replace("\n", "\r\n"),
        TABLE.replace("kind", "\ufeffType").replace("power_factor", "Power Factor"),
    ],
)
def test_reading_a_table(tmp_path, text):
    (tmp_path / "der.csv").write_bytes(text.encode())
    assert uq.read_der(tmp_path / "der.csv") == (
        uq.PV(5.5, bus="650.10", volt_var="B", volt_watt=True),
        uq.Battery(-3, customer="load.x", power_factor=0.9),
        uq.Wind(1200, bus="671"),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("5.5", "-1").replace("671", ""), r"(?s)line 2: kw of.*line 4: it has no"),
        (TABLE.replace("volt_var", "volt_vra"), "Did you mean 'volt_var'"),
        ("bus,kw\na,1\n", "needs the columns kind"),
    ],
)
def test_mistakes_in_a_table(tmp_path, text, message):
    (tmp_path / "der.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        uq.read_der(tmp_path / "der.csv")
