import warnings

import numpy as np
import pytest
from scipy import special

from appf_uq.samplers import Inputs, Normal
from appf_uq.surrogates import SurrogateWarning, sensitivity
from tests.surrogates.linear_events import shapley_effects, worth

SLOPES = np.array([1, 0.5, 0.05])
INPUTS = Inputs({name: Normal(0, 1) for name in "abc"})


@pytest.mark.parametrize("method", ["sobol", "shapley"])
def test_intervals_of_an_event_cover_from_even_odds_down_to_a_few_hits(method):
    chances, alone = np.array([0.5, 0.05, 0.01, 0.003, 0.99]), np.eye(3)
    thresholds = -special.ndtri(chances) * np.linalg.norm(SLOPES)
    exact = {
        "shapley": [shapley_effects(SLOPES, alone, p) for p in chances],
        "total": [[worth(SLOPES, alone, p, {i}) for i in range(3)] for p in chances],
        "first": [
            [1 - worth(SLOPES, alone, p, {0, 1, 2} - {i}) for i in range(3)] for p in chances
        ],
    }
    covered = []
    for seed in range(40):
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            found = sensitivity(
                lambda x: (x @ SLOPES)[:, None] > thresholds,
                INPUTS,
                method=method,
                samples=1024,
                rng=seed,
            )
        covered += [
            abs(t - np.array(exact[n])) <= found.margins[n] for n, t in found.tables.items()
        ]
    assert np.mean(covered, axis=(0, 2)).min() >= 0.92
    assert max(table.iloc[0].max() for table in found.margins.values()) < 0.08
    assert found.trusted.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("method", ["sobol", "shapley"])
@pytest.mark.parametrize("threshold", [9, -9])
def test_an_event_that_never_changes_has_unknown_indices(method, threshold):
    with pytest.warns(SurrogateWarning, match=r"study\.causes"):
        found = sensitivity(lambda x: 1.0 * (x[:, 0] > threshold), INPUTS, method=method, rng=1)
    assert (found.interval()[1] == 1).all(axis=None)
    assert not found.trusted.any()


def test_a_constant_beside_smooth_outputs_is_no_event():
    found = sensitivity(lambda x: x * [1, 0, 0], INPUTS, samples=64, rng=1)
    assert found.trusted.all()
    assert not found.margins["total"].iloc[1:].any(axis=None)
