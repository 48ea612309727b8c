"""MATPOWER's files, and the ways in which a balanced case reaches a study."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import appf_uq as uq
from appf_uq.balanced.matlab import fields_of
from appf_uq.cli import main
from tests.balanced.support import base_case_loading, base_case_pu, oracle_pu

CASE = Path(__file__).with_name("five_buses.m")
TEXT = CASE.read_text("utf-8")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", newline="\n", **options):
        (tmp_path / "case.m").write_text(text, encoding, newline=newline)
        return uq.read(tmp_path / "case.m", **options)

    return read


def assert_same(feeder, other=None):
    assert abs(base_case_pu(feeder) - base_case_pu(other or uq.read(CASE))).max() < 1e-9


def the_same_in_pandapower():
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=50)
    pp.create_buses(net, 4, [110, 110, 20, 20])
    pp.create_ext_grid(net, 0, 1.02, 5)
    pp.create_loads(net, [1, 2, 3], [30, 12, 4], [10, 5, 1])
    pp.create_shunt(net, 2, -2, 0.1)
    pp.create_gen(net, 1, 10, 1.03, min_q_mvar=-5, max_q_mvar=5)
    pp.create_sgen(net, 2, 2, 1)
    pp.create_impedance(net, 0, 1, 0.01, 0.05, 50, bf_pu=0.01, bt_pu=0.01)
    pp.create_impedance(net, 2, 3, 0.05, 0.08, 50)
    # The first tap is at the low-voltage end, since that is its "from" bus.
    for ends, kv, x, shift in (
        ((2, 1), (20 * 0.97, 110), 12, 2),
        ((0, 3), (110 * 1.02, 20), 15, 0),
    ):
        pp.create_transformer_from_parameters(
            net, *ends, 50, *kv, 0.4, np.hypot(0.4, x), 0, 0, shift
        )
    return net


def test_a_case_agrees_with_pandapower():
    net = the_same_in_pandapower()
    for var_limits in (False, True):
        feeder = uq.read(CASE, var_limits=var_limits)
        assert abs(base_case_pu(feeder) - np.append(oracle_pu(net, var_limits), 0)).max() < 1e-7
    ends_ka = net.res_trafo.loc[0, ["i_hv_ka", "i_lv_ka"]].to_numpy(float)
    loading = base_case_loading(feeder)
    assert list(loading) == ["line.1", "transformer.2"]
    assert loading["transformer.2"] == pytest.approx(max(ends_ka * [20, 110]) * np.sqrt(3) / 25)
    assert feeder.nodes == ("10.1", "20.1", "30.1", "40.1", "50.1")
    assert feeder.devices.names[-3:] == ("load.50", "generator.gen2", "generator.gen3")
    assert feeder.voltage_limits_pu[2].tolist() == [0.95, 1.05]


def test_a_dc_line_is_a_generator_at_each_end(read):
    line = "mpc.dcline = [20 40 1 3 0 0 0 1.03 1.01 0 9 -9 9 -9 9 0.1 0.02];"
    two = "mpc.gen(2, 2) = 10 - 3; mpc.gen(4, [2 6 8]) = [3 - 0.1 - 0.06, 1.01, 1];"
    assert_same(read(TEXT + line, var_limits=False), read(TEXT + two, var_limits=False))


@pytest.mark.parametrize("sent_mw", [0, 3])
def test_a_dc_line_never_overrules_a_generator_and_an_idle_one_is_left_out(read, sent_mw):
    line = f"mpc.dcline = [20 40 1 {sent_mw} 0 0 0 1 1 0 9 -9 9 -9 9 0 0];"
    feeder = read(TEXT + line, var_limits=False)
    assert abs(base_case_pu(feeder)[1]) == pytest.approx(1.03)
    if not sent_mw:
        assert_same(feeder, read(TEXT, var_limits=False))


def test_a_case_that_has_no_solution_with_var_limits_goes_on_without_and_says_so(read):
    starved = TEXT + "mpc.gen(2, 4:5) = [-500 -501];"
    feeder = read(starved)
    assert_same(feeder, read(starved, var_limits=False))
    result = uq.Study(feeder, {"demand": uq.vary("load.*", 1.0)}).run(32, rng=1)
    assert "var limits are not enforced" in result.answer().headline
    with pytest.raises(uq.FeederError, match="var limits off"):
        read(starved, var_limits=True)


def test_a_branch_without_impedance_gives_its_buses_one_voltage(read):
    voltage_pu = base_case_pu(read(TEXT + "mpc.branch(4, 3:4) = 0;"))
    assert abs(voltage_pu[2] - voltage_pu[3]) < 1e-8


def test_without_a_reference_the_first_generator_bus_is_the_slack(read):
    feeder = read(TEXT + "mpc.gen(1, 8) = 0;")
    assert [source.name for source in feeder.sources] == ["vsource.20"]
    assert base_case_pu(feeder)[1] == pytest.approx(1.03)


def test_units_that_the_file_converts_at_its_end(read):
    scaled = (
        "mpc.bus(:, 3:4) = 1000 * mpc.bus(:, 3:4); mpc.branch(:, 3:4) = mpc.branch(:, 3:4)*242\n"
    )
    back = """
    [~, ~, ~, ~, ~, ~, P, ... the load
        Q] = idx_bus;
    define_constants;
    ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
    if 0
        mpc.bus(:, P) = rand(5, 1);
    end
    %{
    mpc.baseMVA = 1;
    %}
    if ohms, mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) ./ ohms; end
    mpc.bus(1:end, [P Q]) = mpc.bus(:, [PD, QD]) / 1e3;
    """
    assert_same(read(TEXT + scaled + back))


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("[1 -2, 3 - 4 5-6]", [[1, -2, -1, -1]]),
        ("[1, 2 % a note\n 3 ... more\n 4;]", [[1, 2], [3, 4]]),
        ("[135/sqrt(9) -Inf .5 1.e1 2d1 pi (1 -2)]", [[45, -np.inf, 0.5, 10, 20, np.pi, -1]]),
        ("-2^2 + 2^-1 * 3 - 8/2/2 + 2^3^2", [[59.5]]),
        ("2.^[1 2]", [[2, 4]]),
    ],
)
def test_matlab_s_numbers(written, expected):
    assert fields_of(f"mpc.a = {written};")["a"].tolist() == expected


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("latin-1", "\r")]
)
def test_any_encoding(read, encoding, newline):
    assert_same(read(TEXT, encoding, newline))


def test_format_1_and_a_mat_file_and_no_base_voltages(read, tmp_path):
    old = TEXT.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", "")
    assert_same(read(old))
    savemat(tmp_path / "case.mat", {"mpc": fields_of(TEXT) | {"bus_name": "none"}})
    assert_same(uq.read(tmp_path / "case.mat"))
    assert_same(feeder := read(TEXT + "mpc.bus(:, 10) = 0;"))
    assert "amperes mean nothing" in feeder.notes[0]
    (tmp_path / "case.mat").write_text(TEXT)
    with pytest.raises(uq.FeederError, match="cannot be read as a MAT-file"):
        uq.read(tmp_path / "case.mat")


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("mpc = scale_load(2, mpc);", "line 30, .*scale_load is not known.*savecase"),
        ("for k = 1:3\nend", "line 30, 'for k = 1:3': This is not understood"),
        ("if 0\nelse\nmpc.baseMVA = 1;\nend", "line 31, 'else'"),
        ("mpc.bus = mpc.bus';", "line 30"),
        ("mpc.bus = mpc.bus * mpc.bus;", "line 30"),
        ("mpc.bus(6, 1) = 60;", "line 30, .*not between 1 and 5"),
        ("mpc.a = [1 2\n3];", "line 31, .*This row has 1 numbers"),
        ("mpc.a = [1 2", "line 30, .*has no end"),
        ("mpc.gen = mpc.gen(:, 1:6);", "mpc.gen has 6 columns.*MBASE, GEN_STATUS"),
        ("mpc.branch(2, 1) = 7;", "mpc.branch, row 2: its F_BUS is not in mpc.bus"),
        ("mpc.bus(2, 1) = 10;", "mpc.bus, row 2: an earlier row has the same BUS_I"),
        ("mpc.bus(3, 3) = NaN;", "mpc.bus, row 3: PD is missing"),
        ("mpc.gen = [];", "It has no slack"),
        ("mpc.busdc = [1 2];", "mpc.busdc is not supported"),
        ("mpc = 1;", "It gives no numbers for mpc.bus"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_place(read, added, words):
    with pytest.raises(uq.FeederError, match=f"case.m: {words}"):
        read(TEXT + added)


def test_options_of_the_other_kind_of_circuit_are_refused(circuits):
    with pytest.raises(uq.FeederError, match="commands are for OpenDSS"):
        uq.read(CASE, commands=["Set LoadMult=2"])
    with pytest.raises(uq.FeederError, match="MATPOWER or pandapower"):
        uq.read(circuits / "mesh.dss", var_limits=True)
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'five_buses\.m'"):
        uq.read(CASE.with_name("five_busses.m"))


def test_var_limits_pass_from_the_command_to_the_study_file(tmp_path):
    path = tmp_path / "study.toml"
    assert main(["init", str(CASE), "--no-var-limits", "--out", str(path)]) == 0
    study = uq.read_study(path).study
    assert_same(study.feeder, uq.read(CASE, var_limits=False))
    assert_same(uq.read_study(path, var_limits=True).study.feeder)
    study.run(32, rng=1).save(tmp_path / "result.nc")
    assert uq.load_result(tmp_path / "result.nc").feeder.always_held[1]


@pytest.mark.parametrize("kept", [1, 2])
def test_the_smallest_cases(read, kept):
    parts = f"mpc.bus = mpc.bus(1:{kept}, :); mpc.gen = mpc.gen(1:{kept}, :); mpc.branch = "
    feeder = read(TEXT + parts + ("[]" if kept == 1 else "mpc.branch(1, :)"), var_limits=False)
    assert abs(base_case_pu(feeder)) == pytest.approx([1.02, 1.03][:kept])
    assert feeder.topology.to_earth.all()
