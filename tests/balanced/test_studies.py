"""Studies of balanced cases: their own limits, held voltages, added DER and what is refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.cli import main
from appf_uq.report import voltage_envelope
from appf_uq.surrogates import PolynomialChaos
from tests.balanced.support import every_kind, network, oracle_pu

# The slack and a generator sit on their limits. Each of two loads hangs on a reactance alone.
CASE = """
function mpc = star
mpc.baseMVA = 100;
mpc.bus = [1 3   0 0 0 0 1 1 0 110 1 1.0 1.0
           2 2   0 0 0 0 1 1 0 110 1 1.1 0.9
           3 1 100 0 0 0 1 1 0 110 1 1.1 0.993
           4 1 100 0 0 0 1 1 0 110 1 1.1 0.8];
mpc.gen = [1  0 0 999 -999 1.0 100 1
           2 40 0 999 -999 1.1 100 1];
mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1
              1 3 0    0.1 0 0 0 0 0 0 1
              1 4 0    0.3 0 0 0 0 0 0 1];
"""
DEMAND = stats.norm(1, 0.1)


def factor_at(voltage_pu, reactance_pu):
    """The load, in units of 100 MW, that leaves this voltage behind a reactance."""
    return voltage_pu * np.sqrt(1 - voltage_pu**2) / reactance_pu


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "star.m").write_text(CASE)
    return path


def study_of(feeder, law=DEMAND, **options):
    return uq.Study(feeder, {"demand": uq.vary(["load.*", "generator.*"], law)}, **options)


@pytest.mark.parametrize("var_limits", [False, True])
def test_each_bus_is_judged_by_its_own_limits_and_held_ones_break_none(path, var_limits):
    study = study_of(uq.read(path, var_limits=var_limits))
    result, exact = study.run(4000, rng=1), DEMAND.sf(factor_at(0.993, 0.1))
    assert result.risk().probability == pytest.approx(exact, abs=2e-3)
    assert result.violations().index.tolist() == [("3.1", "undervoltage")]
    assert set(result.worst().loc["undervoltage", "place"]) == {"3.1"}  # though bus 4 is lower
    assert result.risk_curve("overvoltage").loc[1.1, "probability"] == 0
    assert "unbalance" not in str(study.limits)
    assert "the slack takes up every imbalance" in str(result.answer())

    result.save(stored := path.with_suffix(".nc"))
    again = uq.load_result(stored)
    assert again.limits == study.limits
    pd.testing.assert_frame_equal(again.violations(details=True), result.violations(details=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sampler", ["importance", "subset", "slices"])
def test_held_voltages_do_not_distract_a_search_for_rare_violations(path, sampler):
    law = stats.norm(1, 0.04)
    found = study_of(uq.read(path), law).probability(sampler=sampler, rng=1)
    assert found.probability == pytest.approx(law.sf(factor_at(0.993, 0.1)), rel=0.5)
    assert found.limit == "undervoltage at 3.1"


@pytest.mark.parametrize(
    ("table", "low_pu", "high_pu"),
    [
        ("loading_pu = 0.8", 0.993, 1.1),
        ("low_pu = 0.9", 0.9, 1.1),
        ('name = "case"\nhigh_pu = 1.2', 0.993, 1.2),
        ('name = "ansi-a"', 0.95, 1.05),
        ("primary_low_pu = 0.97", 0.97, 1.1),
    ],
)
def test_a_study_file_overrides_only_the_limits_that_it_names(path, table, low_pu, high_pu):
    (toml := path.with_suffix(".toml")).write_text(f'feeder.file = "star.m"\n[limits]\n{table}')
    checks = uq.read_study(toml).study.criteria
    assert [check.threshold[2] for check in checks] == [low_pu, high_pu]


def test_a_bus_without_limits_gets_the_usual_band(path):
    path.write_text(CASE.replace("1.1 0.8", "0 0"))
    assert [check.threshold[3] for check in study_of(uq.read(path)).criteria] == [0.95, 1.05]


def test_held_voltages_are_constants_to_moments_and_surrogates(path):
    study, held = study_of(uq.read(path)), [True, True, False, False]
    for method in ("point-estimate", "cumulants"):
        assert not study.moments(method).loc[held, ["std_pu", "skewness"]].any(axis=None)
    surrogate = study.fit(PolynomialChaos(degree=3), rng=1)
    assert surrogate.trusted.all()
    assert surrogate.sobol().constant.tolist() == held
    assert study.sensitivity(samples=64, rng=1).constant.tolist() == held


def test_a_series_follows_profiles_and_a_battery_empties(path):
    feeder = uq.read(path).with_der([uq.Battery(30_000, kwh=100_000, bus="3")])
    levels = [1.3, 1.3, 1.0, 1.1]
    profile = pd.DataFrame({"level": levels}, pd.date_range("2024-01-01", periods=4, freq="h"))
    series = uq.TimeSeries(feeder, profiles={"load.3": profile})
    net_pu = np.subtract(levels, [0.3, 0, 0, 0])  # One hour takes it from half to its reserve.
    voltages_pu = np.vstack([each.magnitude_pu for each in series.stream()])[:, 2]
    np.testing.assert_allclose(factor_at(voltages_pu.astype(float), 0.1), net_pu, rtol=2e-3)
    assert series.run().violations()["mean_hours"].to_dict() == {("3.1", "undervoltage"): 1}


def test_the_figure_marks_each_bus_s_limits(path):
    axes = voltage_envelope(study_of(uq.read(path)).run(64, rng=1)).axes[0]
    (marks,) = (line for line in axes.lines if "limits" in line.get_label())
    assert marks.get_ydata().tolist() == [1, 1, 0.9, 1.1, 0.993, 1.1, 0.8, 1.1]


def test_what_needs_opendss_or_lengths_is_refused(path):
    feeder = uq.read(path)
    with pytest.raises(ValueError, match="no OpenDSS script"):
        study_of(feeder).export(path.with_suffix(".dss"), [1.0])
    near = uq.vary("load.*", DEMAND, each=True, correlation=uq.ByDistance(2))
    with pytest.raises(ValueError, match="no real lengths"):
        uq.Study(feeder, {"near": near})


def test_a_fresh_study_file_keeps_the_case_s_limits_and_its_generators_follow(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    assert main(["init", "star.m"]) == 0
    study = uq.read_study(Path("study.toml")).study
    assert study.limits == study_of(uq.read(path)).limits
    assert "generator.gen2" in [target.name for target in study.layout.targets_of("demand")]


@pytest.mark.parametrize("name", ["case33bw", pytest.param("case118", marks=pytest.mark.slow)])
def test_added_der_agree_with_pandapower(name):
    import pandapower as pp

    net = network(name)
    kw = 200 * net.load.p_mw.sum()
    feeder = uq.from_pandapower(net, var_limits=False).with_der(
        [
            uq.PV(kw, bus="17", power_factor=-0.8),
            uq.Wind(kw / 2, bus="20", connection="delta"),
            uq.Battery(-kw / 8, bus="29"),
            uq.EVCharger(kw / 10, customer="load.3"),
        ]
    )
    buses, shares = [17, 20, 29, net.load.bus[3]], np.array([1 - 0.75j, 0.5, -0.125, -0.1])
    pp.create_sgens(net, buses, shares.real * kw / 1e3, shares.imag * kw / 1e3)
    study = uq.Study(feeder, {"demand": uq.vary("load.*", DEMAND)}, tol_pu=1e-7)
    np.testing.assert_allclose(study([[1.0]])[0], abs(oracle_pu(net)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bus"), [("case33bw", 17), ("case118", 43)])
def test_hosting_capacity_ends_where_pandapower_meets_a_bus_s_limit(name, bus):
    import pandapower as pp

    net = network(name)
    study = uq.Study(uq.from_pandapower(net), {"demand": uq.vary("load.*", 1.0)})
    plant = pp.create_sgen(net, bus, 0)

    def excess_pu(mw):
        net.sgen.loc[plant, "p_mw"] = mw
        v = abs(oracle_pu(net))
        return np.max([v - net.bus.max_vm_pu, net.bus.min_vm_pu - v], axis=0)[1:].max()

    found = study.hosting_capacity(
        uq.PV(100),
        buses=[str(bus)],
        placements=100,
        map_buses=False,
        criteria=["overvoltage", "undervoltage", "thermal"],
        kind="new_or_worsened",
        rng=1,
    )
    found_mw = found.capacity.kw / 1e3
    assert excess_pu(0.99 * found_mw) < 0 < excess_pu(1.01 * found_mw)


def test_the_default_load_level_leaves_static_generators_alone(tmp_path, monkeypatch):
    import pandapower as pp

    monkeypatch.chdir(tmp_path)
    net = every_kind()
    net.switch["in_ka"], net.sgen["scaling"], net.sgen["q_mvar"] = 0.2, 0.0, 0.0
    pp.create_switch(net, 5, 1, "l", in_ka=0.2)
    pp.to_json(net, "net.json")
    assert main(["init", "net.json"]) == 0
    study = uq.read_study(Path("study.toml")).study
    followers = [target.name for target in study.layout.targets_of("demand")]
    assert "generator.gen1" in followers
    assert "generator.sgen0" not in followers
    for words in ("in_ka is below", "the sum over 2 slacks"):
        assert any(words in note for note in study.feeder.notes)
    with pytest.warns(uq.samplers.SamplingWarning, match="no effect"):
        uq.Study(study.feeder, {"sun": uq.vary("generator.sgen*", DEMAND)})
