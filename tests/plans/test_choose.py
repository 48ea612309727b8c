"""The search for settings, on a load behind a resistor, whose risk has a closed form."""

import numpy as np
import pytest
from scipy import optimize, stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal
from tests.plans.plain_loop import study_of
from tests.plans.test_over_time import SCRIPT
from tests.study.small_studies import factor_at, resistor_feeder

LAW, SIZE = stats.norm(1, 0.1), "load.*:size"


def study():
    inputs = {"demand": uq.vary("load.*", Normal(1, 0.1))}
    return uq.Study(
        resistor_feeder(), inputs, limits=uq.Limits(low_pu=0.97, high_pu=1.1, loading_pu=None)
    )


def true_risk(size):
    return LAW.sf(factor_at(0.97) / size)


def largest(**options):
    top = factor_at(0.97)
    return study().choose({SIZE: (0.3 * top, 1.5 * top)}, minimise={SIZE: -1}, **options)


def test_it_finds_the_largest_safe_size():
    found, best = largest(rng=1), optimize.brentq(lambda s: true_risk(s) - 0.05, 0.01, 100)
    assert found.meets
    assert 0.98 * best < found.settings[SIZE] <= best
    assert found.risk.ci_low <= true_risk(found.settings[SIZE]) <= found.risk.ci_high
    front = found.trade_off()
    assert front["cost"].is_monotonic_increasing
    assert front["probability"].is_monotonic_decreasing


@pytest.mark.slow
def test_its_choices_keep_the_bound_over_fifty_seeds():
    found = [largest(rng=seed, samples=500, max_trials=20) for seed in range(50)]
    risks = np.array([true_risk(each.settings[SIZE]) for each in found if each.meets])
    assert len(risks) >= 45
    assert np.mean(risks <= 0.05) >= 0.95


@pytest.mark.slow
def test_it_matches_a_fine_scan_of_two_settings():
    own = study_of(controls="acting", tol_pu=1e-5, limits=(0.95, 1.06))
    ranges = {"regcontrol.*:vreg": (119, 126), "load.*:size": (0.5, 1.5)}
    found = own.choose(ranges, minimise={"load.*:size": -1}, risk=0.1, samples=500, rng=1)
    plans = {
        f"{vreg} {size}": dict(zip(ranges, (vreg, size), strict=True))
        for vreg in np.linspace(119, 126, 8)
        for size in np.linspace(0.7, 1.3, 21)
    }
    scan = own.plans(plans, samples=500, rng=1).table()[1:]
    most = max(float(name.split()[1]) for name in scan.index[scan["ci_high"] <= 0.1])
    assert found.meets
    assert 0.7 < most < 1.3
    assert -found.cost >= most - 0.02


def test_it_gives_the_nearest_if_nothing_meets_the_bound():
    top = factor_at(0.97)
    found = study().choose({SIZE: (top, 2 * top)}, rng=1)
    assert not found.meets
    assert found.settings[SIZE] == pytest.approx(top, rel=1e-3)
    assert found.headline.startswith("No setting that was tried keeps the risk under 5%")


def test_lists_are_tried_whole_and_a_function_gives_the_cost():
    sizes = [round(share * factor_at(0.97), 3) for share in (0.5, 0.7, 0.8, 1.0)]
    found = study().choose({SIZE: sizes}, minimise=lambda own: 1 / own[SIZE], rng=1)
    assert (found.settings, found.cost) == ({SIZE: sizes[2]}, 1 / sizes[2])


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({SIZE: (2, 1)}, {}, "needs a range"),
        ({SIZE: (1, 2)}, {"minimise": "losses"}, "loss_kw"),
        ({SIZE: (1, 2)}, {"risk": 1e-3, "samples": 100}, "cannot show a risk"),
        ({"load.none:kw": (1, 2)}, {}, "load.none"),
    ],
)
def test_bad_searches_are_refused(settings, options, words):
    with pytest.raises(ValueError, match=f"(?i){words}"):
        study().choose(settings, **options)


def test_it_follows_a_narrow_valley_to_its_end():
    def cost(own):
        size, source_pu = own["load.*:size"], own["vsource.source:pu"]
        return abs(size - 0.413) + 5 * abs(source_pu - 1.0137)

    ranges = {"load.*:size": (0.1, 0.6), "vsource.source:pu": (1.0, 1.05)}
    found = study().choose(ranges, minimise=cost, samples=200, risk=0.5, max_trials=30, rng=1)
    assert found.settings["load.*:size"] == pytest.approx(0.413, abs=0.5 / 128)
    assert found.settings["vsource.source:pu"] == pytest.approx(1.0137, abs=0.05 / 128)
    assert "still improving" not in found.headline


def test_it_says_if_it_has_not_settled():
    ranges = {"load.*:size": (0.1, 0.6), "vsource.source:pu": (1.0, 1.05), "load.*:pf": (0.9, 1)}
    found = study().choose(ranges, samples=200, risk=0.5, max_trials=10, rng=1)
    assert "raise max_trials" in found.headline


def test_a_blackout_is_no_choice_unless_it_has_a_price():
    study = uq.Study(read_script(SCRIPT), {"demand": uq.vary("load.*", stats.norm(2.8, 0.1))})
    settings = {"line.b:enabled": ["yes", "no"]}
    found = study.choose(settings, rng=1)
    assert (found.settings, found.meets) == ({"line.b:enabled": "yes"}, False)
    assert "cuts off load.town" in str(found)
    priced = study.choose(settings, minimise={"unserved_kw": 1}, rng=1)
    assert priced.settings == {"line.b:enabled": "no"}


def test_it_says_if_the_present_settings_beat_the_nearest():
    study = uq.Study(read_script(SCRIPT), {"demand": uq.vary("load.*", stats.norm(2, 0.3))})
    assert "The present settings do better" in study.choose({SIZE: [1.5, 2]}, rng=1).headline


def town(more=""):
    return uq.Study(read_script(SCRIPT + more), {"demand": uq.vary("load.*", stats.norm(1, 0.1))})


BANK = "New Load.motor bus1=e kV=12.47 kW=1 kvar=300\nNew Capacitor.c bus1=e kV=12.47 kvar=300"


@pytest.mark.parametrize(
    ("name", "on", "off"),
    [("enabled", "on", "off"), ("enabled", 1, 0), ("enabled", True, None), ("states", "on", None)],
)
def test_yes_and_no_are_understood_however_they_are_said(name, on, off):
    plans = {"on": {f"capacitor.c:{name}": on}, "off": {f"capacitor.c:{name}": off}}
    changes_kw = town(BANK).plans(plans, samples=50, rng=1).table()["loss_kw_change"]
    assert changes_kw["on"] == pytest.approx(0, abs=1e-3)
    assert changes_kw["off"] > 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"line.b:switch": "open"}, "is yes or no"), ({"capacitor.c:states": 0.8}, "a whole number")],
)
def test_a_value_that_opendss_would_misread_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        town(BANK).plans({"plan": settings}, samples=50)


def test_a_range_of_states_has_only_whole_numbers():
    found = town(BANK).choose({"capacitor.c:states": (0, 1)}, risk=0.9, rng=1)
    assert found.settings == {"capacitor.c:states": 1}


@pytest.mark.parametrize("opened", ["Open Line.tie 1", "Open Line.tie 2", "Disable Line.tie"])
def test_it_closes_a_tie_however_that_was_opened(opened):
    study = town(f"New Line.tie bus1=m bus2=e r1=6 x1=2 r0=6 x0=2 c1=0 c0=0\n{opened}")
    found = study.choose({"line.tie:closed": [False, True]}, rng=1)
    assert found.settings == {"line.tie:closed": True}
    losses_kw = found.table()["loss_kw"]
    assert losses_kw["chosen"] / losses_kw["as is"] == pytest.approx(4 / 7, abs=0.02)


def test_it_says_if_no_setting_matters_and_a_minus_sign_maximises():
    found = town().choose({"line.b:faultrate": [1, 2]}, minimise="-line.b:faultrate", rng=1)
    assert found.settings == {"line.b:faultrate": 2}
    assert "no setting changes any figure" in found.headline
