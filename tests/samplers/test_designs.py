import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

from appf_uq.samplers import (
    SRS,
    GaussianCopula,
    ImportanceSampling,
    Inputs,
    LatinHypercube,
    Normal,
    ShiftMixture,
    Sobol,
    Uniform,
    as_sampler,
)
from appf_uq.samplers.designs.latin import shuffle_keys, shuffled
from appf_uq.samplers.designs.sobol import _reverse_bits, reversed_points

NAMES = [f"x{k}" for k in range(61)]
MIXED = Inputs(
    {name: stats.beta(2, 3) if k % 2 else Normal(1, 0.1) for k, name in enumerate(NAMES)},
    copula=[
        GaussianCopula.from_distance(NAMES[:30], np.arange(30), length=5),
        GaussianCopula.uniform(NAMES[30:40], 0.5),
    ],
)
CENTRES = np.random.default_rng(0).normal(size=(3, MIXED.latent_size)) * 0.12
SAMPLERS = {
    "srs": SRS(),
    "ranked": LatinHypercube(),
    "latent": LatinHypercube(stratify="latent"),
    "sobol": Sobol(),
    "shifted": ImportanceSampling(ShiftMixture(CENTRES)),
    "replaced": ImportanceSampling({"X0": Normal(1.02, 0.1), "x41": Uniform()}),
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=list(SAMPLERS))


@every_sampler
@pytest.mark.parametrize("sequential", [False, True])
def test_draws_depend_only_on_the_seed_and_the_index(sampler, sequential):
    design = sampler.design(MIXED, 3301, rng=5, sequential=sequential)
    whole = design.draws()
    edges = [0, 1, 2, 130, 131, 999, 2500, 3300, 3301]
    copy = pickle.loads(pickle.dumps(design))
    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(copy.draws, edges[-2::-1], edges[:0:-1]))[::-1]
    np.testing.assert_array_equal(np.vstack([part.x for part in parts]), whole.x)
    np.testing.assert_array_equal(np.hstack([part.replicate for part in parts]), whole.replicate)
    if design.weighted:
        np.testing.assert_array_equal(np.hstack([part.weights for part in parts]), whole.weights)
    assert whole.x.flags.c_contiguous
    assert not np.array_equal(sampler.design(MIXED, 3301, rng=6).draws(0, 1).x, whole.x[:1])
    for stop in design.stops:
        assert np.ptp(np.bincount(whole.replicate[:stop])) <= 1


@every_sampler
def test_weighted_draws_have_the_inputs_law(sampler):
    draws = sampler.design(MIXED, 16_384, rng=0).draws()
    mean = np.average(draws.x, axis=0, weights=draws.weights)
    covariance = np.cov(draws.x.T, aweights=draws.weights)
    assert np.abs((mean - MIXED.mean) / MIXED.std).max() < 0.04
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), MIXED.std, rtol=0.04)
    assert covariance[0, 2] / 0.01 == pytest.approx(np.exp(-2 / 5), abs=0.04)
    assert draws.weights is None or draws.weights.mean() == pytest.approx(1, abs=0.03)


@every_sampler
@pytest.mark.parametrize("samples", [1, 2, 5, 33])
def test_any_size_works(sampler, samples):
    design = sampler.design(MIXED, samples, rng=0)
    draws = design.draws(0, 100)
    assert draws.x.shape == (samples, 61)
    assert np.isfinite(draws.x).all()
    assert set(draws.replicate) == set(range(design.replicates))


@pytest.mark.parametrize("correlation", [0, 0.7])
@pytest.mark.parametrize("samples", [7, 1000, 4099])
def test_each_replicate_is_stratified_in_every_marginal(correlation, samples):
    laws = {"a": stats.beta(2, 2), "b": stats.norm(1, 2), "c": stats.gamma(2)}
    inputs = Inputs(laws, copula=GaussianCopula.uniform(laws, correlation))
    design = LatinHypercube().design(inputs, samples, rng=2)
    draws = design.draws()
    for replicate in range(design.replicates):
        x = draws.x[draws.replicate == replicate]
        for column, law in zip(x.T, laws.values(), strict=True):
            offsets = np.sort(law.cdf(column)) * len(x) - np.arange(len(x))
            assert np.all((offsets > -1e-3) & (offsets < 1 + 1e-3))


def test_ranking_keeps_joint_tails():
    inputs = Inputs(
        dict.fromkeys("ab", Normal()), copula=GaussianCopula.uniform(["a", "b"], 0.8, kind="normal")
    )
    sampler = LatinHypercube(replicates=32)
    x = np.vstack([sampler.design(inputs, 4096, rng=seed).draws().x for seed in range(60)])
    exact = stats.norm.sf(5.5 / np.sqrt(3.6))  # a quarter of one stratum
    assert np.mean(x.sum(axis=1) > 5.5) == pytest.approx(exact, rel=0.15)


@given(st.one_of(st.integers(1, 300), st.integers(65_000, 66_000)))
def test_shuffles_are_permutations(size):
    columns = shuffled(0, size, size, shuffle_keys(size, 3, np.random.default_rng(size)))[:, :3]
    assert np.all(np.sort(columns, axis=0) == np.arange(size)[:, None])


@pytest.mark.parametrize("size", [64, 1000, 1025])
def test_shuffles_are_as_uncorrelated_as_random_ones(size):
    columns = shuffled(0, size, size, shuffle_keys(size, 200, np.random.default_rng(0)))
    pairs = np.corrcoef(columns.T)[np.triu_indices(200, 1)]
    assert np.mean(pairs**2) * (size - 1) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("size", [3, 65_537, 2**31 - 1])
def test_shuffles_equal_exact_arithmetic(size):
    keys, bits = shuffle_keys(size, 8, np.random.default_rng(0)), size.bit_length() - 1
    index = np.arange(size - 3, size)[:, None]
    for turn, (multiplier, offset) in enumerate(keys.astype(np.int64)):
        if turn:
            index = np.where(index < 2**bits, index ^ (index >> max(bits // 3, 1)), index)
        index = (index * multiplier + offset) % size
    np.testing.assert_array_equal(shuffled(size - 3, 3, size, keys), index)


def test_unscrambled_points_are_scipys():
    ours = _reverse_bits(reversed_points(np.arange(1024), 40, 10)) / 2.0**32
    gray = np.arange(1024) ^ (np.arange(1024) >> 1)
    np.testing.assert_array_equal(ours[gray], qmc.Sobol(40, scramble=False).random(1024))


def test_scrambled_points_are_still_a_net():
    design = Sobol(replicates=1).design(Inputs(dict.fromkeys("ab", Uniform())), 256, rng=3)
    for rows in (1, 4, 16, 256):
        boxes = np.histogram2d(*design.draws().x.T, [rows, 256 // rows], [(0, 1)] * 2)[0]
        assert np.all(boxes == 1)


@pytest.mark.parametrize("sampler", ["srs", "lhs", "sobol"])
def test_memory_does_not_grow_with_the_samples(sampler):
    def peak_bytes(samples):
        tracemalloc.start()
        design = as_sampler(sampler).design(MIXED, samples, rng=0)
        for _ in design.blocks(samples - 5000, samples):
            pass
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(5000)
    assert peak_bytes(10**7) < 1.5 * peak_bytes(10**4) < 8e6


def test_a_study_of_normals_needs_no_heavy_import():
    script = (
        "import sys; from appf_uq import samplers as s; n = s.Normal(1, 0.1);"
        "inputs = s.Inputs({'a': n, 'b': n}, copula=s.GaussianCopula.uniform(['a', 'b'], 0.5));"
        "s.estimate_moments(lambda x: x, inputs, 100);"
        "print({'scipy.stats', 'pandas', 'dss', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("samples", [0, -3, 2.5, "10", True, np.nan, 10**12])
def test_bad_sizes_are_refused(samples):
    with pytest.raises(ValueError, match="samples must be a whole number"):
        LatinHypercube().design(MIXED, samples)


def test_bad_samplers_are_refused():
    with pytest.raises(ValueError, match='"srs", "lhs", "sobol"'):
        as_sampler("halton")
    with pytest.raises(ValueError, match="never draws"):
        ImportanceSampling({"x0": Uniform(1, 2)}).design(MIXED, 10)
    with pytest.raises(ValueError, match="2 coordinates"):
        ImportanceSampling(ShiftMixture([1, 2])).design(MIXED, 10)
