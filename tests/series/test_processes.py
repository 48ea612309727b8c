"""Uncertainty within a scenario."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import appf_uq as uq
from appf_uq.samplers import Normal, Uniform
from tests.series.small_series import columns_of, demand_of, home_series
from tests.study.small_studies import resistor_feeder

pytestmark = pytest.mark.filterwarnings("ignore::appf_uq.base.doubts.Doubt")


def with_chargers(count=3):
    chargers = [uq.EVCharger(7, customer="home", name=f"ev{k}") for k in range(count)]
    return resistor_feeder().with_der(chargers)


def test_noise_has_its_marginal_its_memory_and_its_correlation():
    law = stats.beta(2, 5)
    clouds = uq.noise("load.ev*", law, minutes=90, each=True, correlation=0.6)
    series = uq.TimeSeries(with_chargers(), {"clouds": clouds}, steps=400, step_minutes=30)
    values = columns_of(series, 400)
    for step in (0, 399):
        assert stats.kstest(values[:, step, 1], law.cdf).pvalue > 0.01
    scores = special.ndtri(law.cdf(values))
    assert np.mean(scores[:, 3:] * scores[:, :-3]) == pytest.approx(np.exp(-1), abs=0.015)
    rank = stats.spearmanr(values[..., 0].ravel(), values[..., 2].ravel()).statistic
    assert rank == pytest.approx(0.6, abs=0.015)


def test_days_are_whole_near_of_their_kind_and_joint():
    times = pd.date_range("2023-01-01", periods=8760, freq="h")
    counter = pd.Series(np.arange(8760) / 8760, times)
    inputs = {"weather": uq.resample_days(within_days=10)}
    series = uq.TimeSeries(
        with_chargers(1), inputs, profiles={"load.home": counter, "load.ev0": -counter}
    )
    values = columns_of(series, 20)
    np.testing.assert_array_equal(values[..., 0], -values[..., 1])
    hours = np.rint(8760 * abs(values[..., 0])).astype(int).reshape(20, 365, 24)
    assert np.all(hours % 24 == np.arange(24))
    assert np.all(hours // 24 == hours[..., :1] // 24)
    apart = (hours[..., 0] // 24 - np.arange(365) + 182) % 365 - 182
    assert set(apart.ravel()) == set(range(-10, 11))
    weekend = np.asarray(times.day_of_week >= 5)
    assert np.all(weekend[hours[..., 0]] == weekend[::24])
    with pytest.raises(ValueError, match="no day has another to swap with"):
        home_series(inputs, profiles={"load.*": np.ones(24)})


@pytest.mark.parametrize("replace", [True, False])
def test_each_element_keeps_one_profile_of_the_pool(replace):
    table = pd.DataFrame({f"meter{k} (kW)": k + np.arange(24) / 100 for k in range(3)})
    series = uq.TimeSeries(with_chargers(), {"homes": uq.pool("load.ev*", table, replace=replace)})
    member = 7 * columns_of(series, 600) - np.arange(24)[:, None] / 100
    np.testing.assert_allclose(
        member, np.broadcast_to(np.rint(member[:, :1]), member.shape), atol=1e-12
    )
    chosen = np.rint(member[:, 0]).astype(int)
    assert stats.chisquare(np.bincount(chosen[:, 0])).pvalue > 0.01
    assert any(len(set(row)) < 3 for row in chosen) == replace


def test_a_session_runs_at_full_power_from_its_arrival():
    cars = uq.charging("load.ev*", arrival_hour=22.5, energy_kwh=21)
    series = uq.TimeSeries(with_chargers(), {"cars": cars}, steps=48)
    day = np.zeros(24)
    day[[22, 23, 0, 1]] = 0.5, 1, 1, 0.5
    np.testing.assert_allclose(columns_of(series, 1)[0, :, 1], np.tile(day, 2), atol=1e-12)


def test_sessions_deliver_their_energy_and_never_overlap():
    cars = uq.charging(
        "load.ev*", arrival_hour=Normal(18, 5), energy_kwh=Uniform(0, 200), chance=0.4
    )
    shares = columns_of(uq.TimeSeries(with_chargers(), {"cars": cars}, steps=8760), 30)
    assert shares.max() == pytest.approx(1)
    assert 7 * 24 * shares.mean() == pytest.approx(0.4 * 100, rel=0.03)


def test_no_process_depends_on_the_windows():
    feeder = with_chargers().with_der(uq.Battery(20, kwh=50, customer="home"))
    inputs = {
        "growth": uq.vary("load.home", Normal(1, 0.1)),
        "habits": uq.noise("load.*", Normal(1, 0.1), minutes=200, each=True, correlation=0.3),
        "cars": uq.charging("load.ev*", arrival_hour=Normal(18, 3), energy_kwh=Uniform(5, 99)),
        "weather": uq.resample_days(),
    }
    profiles = {"load.home": uq.example_profiles()["demand"], "storage.*": np.sin(np.arange(24))}
    series = uq.TimeSeries(feeder, inputs, profiles=profiles, steps=200)
    np.testing.assert_array_equal(columns_of(series, 3), columns_of(series, 3, window=7))


@pytest.mark.parametrize(
    "process",
    [
        uq.noise("load.*", stats.uniform(0.2, 1), minutes=90),
        uq.pool("load.*", np.random.default_rng(0).random((24, 3))),
        uq.charging(
            "load.*", arrival_hour=stats.norm(22, 2), energy_kwh=stats.expon(0, 200), chance=0.7
        ),
    ],
    ids=["noise", "pool", "charging"],
)
def test_without_uncertainty_a_process_gives_its_mean(process):
    series = home_series({"x": process}, steps=30, step_minutes=90, begin="2025-03-01 05:00")
    held = series.replace(uncertainty=False)
    assert held.run().is_certain
    mean_kw = 100 * columns_of(series, 6000).prod(axis=2).mean(axis=0)
    np.testing.assert_allclose(demand_of(held), mean_kw, atol=2)
