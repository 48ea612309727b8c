import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from appf_uq.samplers import Inputs, Normal
from appf_uq.surrogates import Collocation
from appf_uq.surrogates.builders.validation import pick


@given(st.integers(0, 10_000), st.integers(1, 60), st.floats(0, 6))
def test_picks_are_distinct_and_their_weights_are_at_least_one(seed, count, spread):
    rng = np.random.default_rng(seed)
    rows, weights = pick(np.exp(spread * rng.normal(size=60)), count, rng)
    assert len(set(rows)) == count
    assert weights.min() >= 1


def test_weights_undo_the_favour():
    rng = np.random.default_rng(0)
    scores, values = 1 + rng.pareto(1, 200), rng.random(200)
    totals = [
        values[rows] @ weights for rows, weights in (pick(scores, 20, rng) for _ in range(2000))
    ]
    assert np.mean(totals) == pytest.approx(values.sum(), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_an_error_that_lies_in_the_tails_is_found(seed):
    # Four Gauss points see a plain line; the error is the kink past 2.6, met once in 215 samples.
    fit = Collocation(grid="tensor", level=3).fit(
        lambda x: x + np.maximum(x - 2.6, 0), Inputs({"z": Normal()}), rng=seed
    )
    z = np.linspace(2.6, 9, 10_000)
    expected = np.sqrt(np.trapezoid((z - 2.6) ** 2 * np.exp(-(z**2) / 2), z) / np.sqrt(2 * np.pi))
    assert 0.5 < fit.error.iloc[0] / expected < 2
