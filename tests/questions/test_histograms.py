from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from appf_uq.questions.risk.columns import Columns
from appf_uq.questions.risk.histograms import BINS, Histograms
from appf_uq.questions.risk.summary import Summary
from appf_uq.samplers.estimates.weighted_sums import Replicate


def added(values, weights=None, checks=(), summary=None):
    summary, solved = Summary() if summary is None else summary, ~np.isnan(values[:, 0])
    columns, found = Columns(np.ones(values.shape[1]), checks), None
    for replicate in Replicate.all_in(summary, np.zeros(len(values), int), solved, weights):
        found = columns.add(replicate, "v", values)
    return summary.histograms.get("v", Histograms.empty(1)), summary, found


def check(side, limit, existing):
    sign, columns = 2 * side - 1, np.arange(len(existing))
    worse = limit + sign * np.linspace(0.01, 0.02, len(existing))
    own = {"side": side, "sign": sign, "columns": columns, "existing": existing}
    return SimpleNamespace(name=side, threshold=limit, thresholds=lambda _: worse, **own)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-14), (np.float32, 1e-6)])
def test_a_block_is_summed_as_numpy_would_without_its_failed_rows(weighted, dtype, error):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(1, 0.03, (50, 77)).astype(dtype), rng.uniform(0.1, 2, 50)
    values[::7], values[1, :2] = np.nan, (0.95, 1.05)  # Rounded, each lies beside its limit.
    checks = [check(side, limit, rng.random(77) < 0.3) for side, limit in enumerate((0.95, 1.05))]
    histograms, summary, found = added(values, weights if weighted else None, checks)
    rows = np.flatnonzero(~np.isnan(values[:, 0]))
    v, w = values[rows].astype(float), weights[rows] ** weighted
    powered = w ** np.arange(3 if weighted else 1)[:, None]
    moments = summary.stacked("v.moments")[0]
    np.testing.assert_allclose(moments, [w @ (v - 1), w @ (v - 1) ** 2], atol=error)
    for each in checks:
        signed, old = each.sign * v, each.existing
        crossings = summary.stacked("v.crossings")[0, :, each.side]
        np.testing.assert_allclose(crossings, powered @ (signed > each.sign * each.threshold))
        past = (signed > each.sign * each.thresholds("worsened"))[:, old]
        np.testing.assert_allclose(summary.stacked(f"v.worsened.{each.side}")[0], powered @ past)
        np.testing.assert_array_equal(found.worsened[each.side], past.any(axis=1))
        for extremes, columns in ((found.new, ~old), (found.existing, old)):
            expected = each.sign * signed[:, columns].max(axis=1)
            np.testing.assert_array_equal(extremes[each.side], expected)
    edges, mass = histograms.ordered()
    for column in (0, 15, 16, 76):
        assert (edges[column, 0], edges[column, -1]) == (v[:, column].min(), v[:, column].max())
        expected = np.histogram(v[:, column], np.unique(edges[column]), weights=w)[0]
        np.testing.assert_allclose(mass[column, : len(expected)], expected, rtol=1e-6)


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=200),
    st.integers(1, 199),
    st.floats(0.001, 0.999),
)
def test_any_split_gives_one_histogram_whose_quantiles_keep_the_stated_error(numbers, cut, level):
    values = np.array(numbers)[:, None]
    whole, merged = added(values)[0], Histograms.empty(1)
    for part in (values[cut:], values[:cut]):
        merged.add(added(part.copy())[0])
    streamed = added(values[cut:].copy(), summary=added(values[:cut].copy())[1])[0]
    for other in (merged, streamed):
        np.testing.assert_array_equal(other.mass, whole.mass)
        np.testing.assert_array_equal(other.extent, whole.extent)

    error = whole.error[0]
    assert error <= max(2 * np.ptp(values) / (BINS - 1), 2**-21 * np.abs(values).max(), 1e-18)
    found = whole.quantiles(np.array([level]), len(values))[0, 0]
    low, high = np.quantile(values, [level - 1e-9, level + 1e-9], method="inverted_cdf")
    assert low - 1.0001 * error <= found <= high + 1.0001 * error


def test_equal_bins_follow_the_samples_and_a_constant_keeps_its_value():
    values = np.column_stack([np.random.default_rng(2).beta(2, 5, 20_000), np.full(20_000, 1.03)])
    histograms = added(values)[0]
    shares = histograms.rebinned(10)
    np.testing.assert_allclose(shares[0], np.histogram(values[:, 0], 10)[0] / 20_000, atol=2e-3)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert histograms.quantiles(np.array([0.01, 0.9]), 20_000)[:, 1].tolist() == [1.03, 1.03]
