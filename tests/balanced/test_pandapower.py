"""pandapower's nets and JSON files, against its own power flow."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.samplers import Uniform
from tests.balanced.support import (
    CASES,
    base_case_loading,
    base_case_pu,
    every_kind,
    network,
    oracle_pu,
)

QUICK_CASES = ("case118", "create_cigre_network_lv")
LOADED = {
    "line": "line.",
    "trafo": "transformer.",
    "trafo3w": "transformer.3w",
    "switch": "switch.",
}


def assert_agrees(net, var_limits=False):
    feeder = uq.from_pandapower(net, var_limits=var_limits)
    expected = oracle_pu(net, var_limits)
    assert abs(base_case_pu(feeder) - expected).max() < 1e-6
    assert np.array_equal(feeder.topology.to_earth, expected != 0)
    loading = base_case_loading(feeder)
    for table, prefix in LOADED.items():
        percent = net[f"res_{table}"].loading_percent.dropna()
        for index, expected in percent.items():
            if f"{prefix}{index}" in loading:
                assert loading[f"{prefix}{index}"] == pytest.approx(expected / 100, abs=1e-5)
    return feeder


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK_CASES)) for name in CASES],
)
def test_a_published_case_agrees_with_var_limits_off_and_on(name):
    net = network(name)
    free, limited = assert_agrees(net, False), assert_agrees(net, True)
    binds = name in ("case118", "case2869pegase")
    assert any("past a var limit" in note for note in free.notes) == binds
    assert not limited.notes
    assert uq.from_pandapower(net).snapshot_script == limited.snapshot_script
    assert free.elements.rated.any() == (name not in ("case33bw", "case118"))


@pytest.mark.parametrize("var_limits", [False, True])
def test_every_kind_of_element_agrees(var_limits):
    net = every_kind()
    feeder = assert_agrees(net, var_limits)
    kvar = dict(zip(feeder.devices.names, feeder.devices.kvar, strict=True))
    for index in (1, 2):
        expected = -1e3 * net.res_gen.q_mvar[index]
        assert kvar[f"generator.gen{index}"] == pytest.approx(expected, abs=0.1)
    assert {"line.6", "transformer.1", "transformer.3w0", "switch.3"} <= {
        *base_case_loading(feeder)
    }
    assert "No slack reaches these buses, so they are left out: 25, 26, 27." in feeder.notes


def test_what_a_feeder_keeps_of_the_net():
    import pandapower as pp

    net = every_kind()
    plain = uq.from_pandapower(net)
    assert pp.toolbox.nets_equal(net, every_kind())
    assert [source.name for source in plain.sources] == ["vsource.0", "vsource.gen0"]
    assert plain.coordinates[0] == ("3", 3.0, 2.5)
    assert plain.voltage_limits_pu[plain.node_index["20.1"]].tolist() == [0.93, 1.07]
    assert np.isnan(plain.voltage_limits_pu[plain.node_index["3.1"]]).all()
    assert plain.topology.distance_km[plain.topology.buses.index("5")] == 2
    net.line["max_loading_percent"] = 50.0
    halved = uq.from_pandapower(net)
    assert base_case_loading(halved)["line.0"] == pytest.approx(
        2 * base_case_loading(plain)["line.0"]
    )
    pp.set_user_pf_options(net, enforce_q_lims=False)
    free = uq.from_pandapower(net)
    assert abs(base_case_pu(free) - oracle_pu(net, False)).max() < 1e-6
    assert len({each.snapshot_script for each in (plain, halved, free)}) == 3


def test_all_but_the_shunt_part_scales_with_the_series_impedance():
    net = every_kind()
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    before = uq.from_pandapower(net).elements
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] *= 2
    net.trafo[["vk_percent", "vkr_percent"]] *= 2
    after = uq.from_pandapower(net).elements
    names = np.array(before.names)[before.conductor_element]
    rows = np.isin(names, ["line.0", "line.6", "transformer.0", "transformer.2"])
    series = [(each.primitive_s - each.shunt_s).toarray()[rows] for each in (before, after)]
    assert np.allclose(series[0], 2 * series[1], rtol=1e-12, atol=0)


def taps(sides):
    steps = [("Ratio", 1.5, 0.0), ("Ratio", 1.2, 40.0), ("Symmetrical", 1.0, 90.0)]
    steps += [("Ideal", 0.0, 0.4), ("Ideal", 0.8, 0.0), (None, 1.5, 0.0)]
    return st.tuples(st.sampled_from(sides), st.integers(-3, 4), st.sampled_from(steps))


def set_tap(table, changer, side, position, step):
    values = {"side": side, "pos": float(position), "neutral": 1.0}
    values |= dict(zip(("changer_type", "step_percent", "step_degree"), step, strict=True))
    for name, value in values.items():
        table[f"{changer}_{name}"] = value


def check_random_transformers(data):
    net, draw = every_kind(), data.draw
    net.gen, net.dcline = net.gen.iloc[:1], net.dcline.iloc[:0]
    for changer in ("tap", "tap2"):
        set_tap(net.trafo, changer, *draw(taps(["hv", "lv"])))
    net.trafo["parallel"] = draw(st.integers(1, 3))
    net.trafo["i0_percent"] = draw(st.sampled_from([0.0, 0.5, 3.0]))
    for kind in ("resistance", "reactance"):
        net.trafo[f"leakage_{kind}_ratio_hv"] = draw(st.floats(0.1, 0.9))
    side, position, step = draw(taps(["hv", "mv", "lv"]))
    set_tap(net.trafo3w, "tap", side, position, step)
    net.trafo3w["tap_at_star_point"] = step[0] != "Ideal" and draw(st.booleans())
    net.trafo3w["vk_lv_percent"] = draw(st.floats(6, 14))
    net.user_pf_options = {
        "trafo_model": draw(st.sampled_from(["t", "pi"])),
        "trafo3w_losses": draw(st.sampled_from(["hv", "mv", "lv", "star"])),
    }
    if opened := draw(st.sampled_from([0, 7, 23, 30])):
        net.switch.loc[0, ["bus", "element", "et"]] = opened, 0, "t3"
    assert_agrees(net)


@given(st.data())
@settings(max_examples=6)
def test_random_transformers_agree(data):
    check_random_transformers(data)


@pytest.mark.slow
@given(st.data())
@settings(max_examples=100, phases=[Phase.generate])
def test_many_random_transformers_agree(data):
    check_random_transformers(data)


@pytest.mark.parametrize("bus", [7, 30, 24, 21])
def test_a_bus_out_of_service_cuts_what_pandapower_cuts(bus):
    net = every_kind()
    # pandapower finds no solution with a dead end that hangs on such a bus alone.
    net.dcline, net.impedance = net.dcline.iloc[:0], net.impedance.iloc[:0]
    net.switch = net.switch[net.switch.et != "t"]
    net.bus.loc[bus, "in_service"] = False
    assert_agrees(net)


def test_phase_shifts_that_add_up_to_a_whole_turn_are_solved():
    net = every_kind()
    net.trafo3w["shift_lv_degree"] = 210.0
    net.dcline = net.dcline.iloc[:0]
    assert_agrees(net)


@pytest.mark.parametrize("var_limits", [False, True])
def test_equivalents_single_phases_mixed_laws_and_capability_curves_agree(var_limits):
    import pandapower as pp

    net = every_kind()
    pp.create_xward(net, 20, 1, 0.4, 0.5, 0.2, 0.8, 6, 1.07)
    pp.create_xward(net, 23, 9, 9, 9, 9, 1, 1, 1, in_service=False)
    pp.create_asymmetric_load(net, 23, 1.0, 0.5, 0.2, 0.1, scaling=0.8)
    pp.create_asymmetric_sgen(net, 25, 0.3)
    pp.create_asymmetric_sgen(net, 24, 0.3, q_c_mvar=0.1)
    pp.create_switch(net, 23, fused := pp.create_bus(net, 20), "b")
    pp.create_load(net, fused, 3, 1, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_load(net, fused, 1, 1, const_i_p_percent=50)
    net.line["temperature_degree_celsius"], net.gen["max_p_mw"], net.sgen["max_p_mw"] = 70.0, 2, 1.5
    pp.set_user_pf_options(net, consider_line_temperature=True, enforce_p_lims=True)
    pp.create_sgen(net, 23, 1)
    pp.create_gen(net, 3, 1, 1.02, slack=True)
    curve = {"id_q_capability_curve": 0, "p_mw": [0, 4.0], "q_min_mvar": -1, "q_max_mvar": [2, 0.1]}
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    net.gen.loc[1, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    pp.control.util.auxiliary.create_q_capability_characteristics_object(net)
    feeder = uq.from_pandapower(net, var_limits=var_limits)
    assert feeder.nodes[-1] == "xward0.1"
    assert abs(base_case_pu(feeder)[:-1] - oracle_pu(net, var_limits)).max() < 1e-6
    study = uq.Study(feeder, {"demand": uq.vary("load.*", 1.0)})
    assert abs(study([[1.0]])[0] - abs(base_case_pu(feeder))).max() < 1e-5
    assert not any("xward" in str(place) for place in study.run(32, rng=1).violations().index)


@pytest.mark.parametrize(("bus", "element", "kind"), [(5, 1, "l"), (20, 0, "t"), (5, 0, "t")])
def test_the_rating_of_a_switch_on_a_branch_is_judged(bus, element, kind):
    import pandapower as pp

    net = every_kind()
    net.line["max_i_ka"] = 99999.0
    switch = pp.create_switch(net, bus, element, kind, in_ka=0.01)
    oracle_pu(net, True)
    name = f"{'line' if kind == 'l' else 'transformer'}.{element}"
    loading = base_case_loading(uq.from_pandapower(net))[name]
    assert loading == pytest.approx(net.res_switch.loading_percent[switch] / 100, rel=1e-4)


def test_a_switch_between_buses_is_judged_in_a_run():
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_switch(net, 0, 1, "b", in_ka=0.1)
    pp.create_load(net, 1, 0.1 * 20 * 3**0.5)
    study = uq.Study(uq.from_pandapower(net), {"demand": uq.vary("load.*", Uniform(0.7, 1.1))})
    assert study.run(1000, rng=1).risk(limit="thermal").value == pytest.approx(0.25, abs=0.01)


def test_a_file_of_to_mpc_agrees_and_its_stand_in_ratings_are_not_judged(tmp_path):
    import pandapower as pp
    from pandapower.converter.matpower import to_mpc

    net = pp.create_empty_network(sn_mva=3)
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    for in_service in (False, True):
        pp.create_line(net, 1, 2, 0.05, "NAYY 4x150 SE", in_service=in_service)
    pp.create_impedance(net, 2, 3, 0.02, 0.01, 0.1, 0.05, 0.02, gf_pu=0.01, bt_pu=0.03)
    pp.create_load(net, 2, 0.15, 0.02)
    pp.create_load(net, 3, 0.03)
    expected = oracle_pu(net)
    to_mpc(net, str(tmp_path / "net.mat"), init="flat", calculate_voltage_angles=True)
    feeder = uq.read(tmp_path / "net.mat")
    assert abs(base_case_pu(feeder) - expected).max() < 1e-6
    assert list(base_case_loading(feeder)) == ["line.3"]


def test_a_case_past_the_limit_on_nodes_is_refused():
    net = every_kind()
    net["bus"] = pd.DataFrame({"vn_kv": np.full(500_001, 20.0)})
    with pytest.raises(uq.FeederError, match="500,001 buses; the limit is 500,000"):
        uq.from_pandapower(net)


def test_what_differs_from_pandapower_or_has_no_effect_is_noted():
    import pandapower as pp

    net = every_kind()
    pp.create_sgen(net, 23, 1)
    pp.control.ContinuousTapControl(net, 0, 1.0)
    net.trafo.loc[2, "tap_changer_type"] = None
    notes = "\n".join(uq.from_pandapower(net).notes)
    for words in ("net.load, row 6", "net.controller", "row 2: tap_pos"):
        assert words in notes


def with_impedance_loads():
    net = network("case30")
    net.load["const_z_p_percent"] = 50.0
    return net


def with_an_open_winding():
    net = every_kind()
    net.switch.loc[99] = net.switch.loc[0]
    net.switch.loc[99, ["bus", "element", "et"]] = 30, 0, "t3"
    net.trafo3w["loss_side"] = "lv"
    return net


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (every_kind, {"calculate_voltage_angles": False}),
        (every_kind, {"neglect_open_switch_branches": True}),
        (with_an_open_winding, {"neglect_open_switch_branches": True}),
        (every_kind, {"delta_q": 0.2}),
        (every_kind, {"delta": 0.2}),
        (with_impedance_loads, {"algorithm": "fdbx"}),
    ],
)
def test_a_stored_option_that_changes_the_answer_is_applied(build, options):
    import pandapower as pp

    net = build()
    net.user_pf_options = {"enforce_q_lims": True}
    plain = base_case_pu(uq.from_pandapower(net))
    pp.set_user_pf_options(net, **options)
    found = base_case_pu(uq.from_pandapower(net))
    pp.runpp(net, numba=False)
    result = net.res_bus.loc[net.bus.index].fillna(0)
    assert abs(found - result.vm_pu * np.exp(1j * np.radians(result.va_degree))).max() < 1e-6
    assert abs(found - plain).max() > 1e-5


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("distributed_slack", True),
        ("tdpf", True),
        ("trafo_loading", "power"),
        ("ac", False),
        ("mode", "opf"),
        ("enforce_q_lims", 2),
    ],
)
def test_a_stored_option_that_cannot_be_applied_is_refused(option, value):
    net = every_kind()
    net.user_pf_options = {option: value}
    with pytest.raises(uq.FeederError, match=f"{option}={value!r} .* Remove it with del"):
        uq.from_pandapower(net)


def test_a_stored_option_that_changes_nothing_is_passed_over():
    net = network("case33bw")
    net.user_pf_options = {"distributed_slack": True, "trafo_loading": "power"}
    assert not assert_agrees(net).notes


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "words"),
    [
        ("line", 2, "to_bus", 99, "net.line, row 2: its to_bus is not in net.bus"),
        ("line", 1, "x_ohm_per_km", np.nan, "net.line, row 1: x_ohm_per_km is missing"),
        ("bus", 5, "vn_kv", 0, "net.bus, row 5: vn_kv must be above zero"),
        ("trafo", 0, "vkr_percent", 50, "net.trafo, row 0: vkr_percent is above vk_percent"),
        ("trafo", 2, "tap_dependency_table", True, "net.trafo, row 2: values that depend"),
        ("switch", 0, "bus", 3, "net.switch, row 0: its bus is no end"),
        ("gen", 2, "vm_pu", 1.0, "generator.gen1 and generator.gen2 hold different voltages"),
        ("gen", 3, "vm_pu", 1.0, "vsource.0 and generator.gen3 hold different voltages"),
        ("load", 3, "p_mw", 300, "finds no solution of the base case"),
        ("bus", [3, 8], "in_service", False, "no slack in service"),
    ],
)
def test_a_mistake_is_named(table, row, column, value, words):
    net = every_kind()
    net[table].loc[row, column] = value
    with pytest.raises(uq.FeederError, match=words):
        uq.from_pandapower(net)


def test_an_element_that_is_not_modelled_is_refused_while_in_service():
    import pandapower as pp

    net = every_kind()
    pp.create_svc(net, 20, 1, -10, 1.0, 145, index=4)
    with pytest.raises(uq.FeederError, match=r"net.svc, row 4: .* Replace it by a gen"):
        uq.from_pandapower(net)
    net.svc["in_service"] = False
    assert uq.from_pandapower(net).nodes
    with pytest.raises(TypeError, match=r"appf_uq\.read"):
        uq.from_pandapower("net.json")


@pytest.fixture
def saved(tmp_path):
    import pandapower as pp

    net = every_kind()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    pp.to_json(net, tmp_path / "kinds.json")
    return net, tmp_path / "kinds.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_json_file_gives_the_feeder_of_its_net(saved, encoding):
    net, path = saved
    path.write_text(path.read_text(), encoding, newline="\r\n")
    read, converted = uq.read(path), uq.from_pandapower(net)
    assert (read.name, read.path, read.coordinates) == ("kinds", path, converted.coordinates)
    assert abs(base_case_pu(read) - base_case_pu(converted)).max() < 1e-7


def test_reading_json_imports_neither_pandapower_nor_what_the_file_names(saved):
    path = saved[1]
    path.write_text(path.read_text().replace("pandas.core.frame", "this"))
    code = "import sys, appf_uq; appf_uq.read(sys.argv[1]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    assert not {b"this", b"pandapower", b"pandas"} & set(done.stdout.split())


def test_the_columns_of_pandapower_2_are_read_and_those_of_1_refused(saved):
    import pandapower as pp

    net, path = saved
    net.load[["const_z_q_percent", "const_i_q_percent"]] = 0.0
    net.load.loc[6, ["const_z_q_percent", "const_i_q_percent"]] = 30.0, 20.0
    expected = oracle_pu(net, True)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    net.load = net.load.drop(columns=["const_z_q_percent", "const_i_q_percent"])
    net.load.columns = net.load.columns.str.replace("_p_percent", "_percent")
    pp.to_json(net, path)
    assert abs(base_case_pu(uq.read(path)) - expected).max() < 1e-6
    path.write_text(path.read_text().replace("p_mw", "p_kw").replace("sn_mva", "sn_kva"))
    with pytest.raises(uq.FeederError, match="before pandapower 2"):
        uq.read(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"bus": ', "not valid JSON .*line 1"),
        ("[1, 2]", "no pandapower net"),
        (json.dumps({"bus": {"_class": "DataFrame", "_object": "{}"}}), "net.bus is not a whole"),
    ],
)
def test_other_json_is_refused(tmp_path, content, words):
    (tmp_path / "x.json").write_text(content)
    with pytest.raises(uq.FeederError, match=f"x.json: .*{words}"):
        uq.read(tmp_path / "x.json")
