from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from appf_uq.samplers import GaussianCopula, Inputs, Marginal
from appf_uq.surrogates import PolynomialChaos, archive, load
from tests.surrogates.problems import uniform


class Clipped(Marginal):
    """Has an atom at zero, and no name in any library."""

    def ppf(self, level):
        return np.maximum(2 * np.asarray(level) - 0.5, 0)


@pytest.fixture
def saved(tmp_path):
    PolynomialChaos(degree=1).fit(lambda x: x, uniform(2), rng=0).save(tmp_path / "fit")
    return tmp_path / "fit"


def test_any_marginals_and_their_dependence_survive(tmp_path):
    laws = {
        "sun ☀": Clipped(),
        "cars": stats.rv_discrete(values=([0, 2, 7], [0.5, 0.3, 0.2])),
        "wind": stats.weibull_min(c=2, scale=3),
        "night": 0.0,
        "load": stats.norm(1, 0.1),
    }
    matrix = [[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]]
    inputs = Inputs(laws, copula=GaussianCopula.from_matrix(["load", "wind", "sun ☀"], matrix))
    fit = PolynomialChaos(degree=2).fit(lambda x: x * x[:, :1], inputs, rng=0)
    fit.save(tmp_path / "fit.npz")
    loaded, levels = load(tmp_path / "fit.npz"), np.linspace(0.013, 0.993, 30)
    assert loaded.inputs.names == inputs.names
    for ours, theirs in zip(loaded.inputs.marginals, inputs.marginals, strict=True):
        np.testing.assert_allclose(ours.ppf(levels), theirs.ppf(levels), atol=1e-5)
    np.testing.assert_allclose(
        loaded.inputs.normal_correlation(), inputs.normal_correlation(), atol=1e-9
    )
    np.testing.assert_allclose(loaded.sobol().total, fit.sobol().total, atol=1e-5)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_still_loads(version):
    # Fitted to (a * b, a + 2), with a uniform from 0 to 2 and b Beta(2, 2).
    loaded = load(Path(__file__).parent / f"surrogate_v{version}.npz")
    np.testing.assert_allclose(loaded([1.5, 0.2]), [[0.3, 3.5]])
    np.testing.assert_allclose(loaded.sobol().first.loc["product"], [5 / 9, 1 / 3])


def test_a_newer_version_or_an_unknown_kind_is_refused(saved):
    content, _ = archive.FORMAT.read_archive(saved)
    archive.FORMAT.write_archive(saved, content | {"version": 3}, {})
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        load(saved)
    archive.FORMAT.write_archive(saved, content | {"kind": "kriging"}, {})
    with pytest.raises(ValueError, match="unknown kind 'kriging'"):
        load(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b"a,b\n1,2\n",
        lambda b: b[:200] + b"?" + b[201:],
    ],
)
def test_a_damaged_file_is_named(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=r"fit is not a surrogate, or is damaged"):
        load(saved)


def test_pickled_arrays_are_not_read(tmp_path):
    np.savez(tmp_path / "other.npz", header=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a surrogate"):
        load(tmp_path / "other.npz")


def test_missing_places_are_named(saved):
    with pytest.raises(FileNotFoundError, match="absent"):
        load(saved.parent / "absent")
    with pytest.raises(FileNotFoundError, match="no folder"):
        load(saved).save(saved.parent / "absent" / "fit")


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    before, surrogate = saved.read_bytes(), load(saved)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="disk full"):
        surrogate.save(saved, overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        surrogate.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
