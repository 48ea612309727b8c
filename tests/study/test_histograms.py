import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from appf_uq.runs.block_kernels import add_block, add_existing
from appf_uq.runs.histograms import BINS, Histograms


def added(values, weights=None, rows=None, *, histograms=None, limits=None, masks=None):
    samples, width = values.shape
    histograms = histograms or Histograms.empty(width, np.float32)
    moments, crossings = np.zeros((2, width)), np.zeros((3, 2, width))
    extremes = np.repeat([[np.inf], [-np.inf]], samples, axis=1)
    add_block(
        values,
        np.arange(samples) if rows is None else rows,
        np.ones(samples) if weights is None else weights,
        np.ones(width),
        np.zeros((2, width)) if limits is None else limits,
        np.zeros((2, width)) if masks is None else masks,
        moments,
        crossings,
        histograms.extent,
        histograms.mass,
        extremes,
    )
    return histograms, moments, crossings, extremes


def test_a_block_is_summed_as_numpy_would_without_its_failed_rows():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(1, 0.03, (50, 700)), rng.uniform(0.1, 2, 50)
    values[::7] = np.nan
    rows = np.flatnonzero(~np.isnan(values[:, 0]))
    limits = np.repeat([[0.95], [1.05]], 700, axis=1)
    masks = np.where(rng.random((2, 700)) < 0.5, 0.0, np.inf)
    histograms, moments, crossings, extremes = added(
        values, weights, rows, limits=limits, masks=masks
    )

    v, w = values[rows], weights[rows]
    np.testing.assert_allclose(moments, [w @ (v - 1), w @ (v - 1) ** 2], atol=1e-14)
    np.testing.assert_allclose(
        crossings, [[w**p @ (v < 0.95), w**p @ (v > 1.05)] for p in range(3)]
    )
    np.testing.assert_array_equal(extremes[0, rows], v[:, masks[0] == 0].min(axis=1))
    np.testing.assert_array_equal(extremes[1, rows], v[:, masks[1] == 0].max(axis=1))
    edges, mass = histograms.ordered()
    for column in (0, 255, 256, 699):
        assert (edges[column, 0], edges[column, -1]) == (v[:, column].min(), v[:, column].max())
        distinct = np.unique(edges[column])
        expected = np.histogram(v[:, column], distinct, weights=w)[0]
        np.testing.assert_allclose(mass[column, : len(expected)], expected, rtol=1e-6)


def test_existing_violations_are_followed_as_numpy_would():
    rng = np.random.default_rng(1)
    values, weights = rng.normal(0.94, 0.01, (30, 9)), rng.uniform(0.5, 2, 30)
    columns, worse = np.array([1, 4, 5]), rng.normal(0.93, 0.002, 3)
    sums, extreme, flags = np.zeros((3, 3)), np.full(30, np.inf), np.zeros(30, bool)
    add_existing(values, np.arange(30), weights, columns, -1.0, worse, sums, extreme, flags)
    past = values[:, columns] < worse
    np.testing.assert_allclose(sums, [weights**p @ past for p in range(3)])
    np.testing.assert_array_equal(extreme, values[:, columns].min(axis=1))
    np.testing.assert_array_equal(flags, past.any(axis=1))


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
    streamed = added(values[cut:].copy(), histograms=added(values[:cut].copy())[0])[0]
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
