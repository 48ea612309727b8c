from functools import partial

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import appf_uq as uq
from appf_uq.samplers import Inputs, LatinSupercube, Normal, Uniform, as_sampler, estimate_moments
from tests.study.small_studies import RESISTOR

SQUARE = Inputs(dict.fromkeys("ab", Uniform(0, 1)))


class OlderEngine(qmc.QMCEngine):
    def __init__(self, d, seed=None):
        super().__init__(d=d, rng=seed)

    def _random(self, n=1, *, workers=1):
        return qmc.Halton(self.d, rng=self.rng).random(n)


@pytest.mark.parametrize("engine", [qmc.Halton, partial(qmc.Sobol, bits=32), OlderEngine])
def test_an_engine_gives_narrow_intervals_that_hold_the_closed_form(engine):
    first, again, other = (
        estimate_moments(lambda x: x.prod(axis=1), SQUARE, 2048, sampler=engine, rng=k).mean
        for k in (1, 1, 2)
    )
    assert first.value == again.value != other.value
    assert first.ci_low < 0.25 < first.ci_high
    assert first.ci_high - first.value < 1.96 * (7 / 144 / 2048) ** 0.5 / 4  # of random points


@pytest.mark.parametrize(
    ("engine", "words"),
    [
        (qmc.Halton(2), "pass the class Halton"),
        (partial(qmc.Halton, scramble=False), "scramble=True"),
        (partial(qmc.Halton, seed=1), "leave seed= out"),
    ],
)
def test_an_engine_whose_replicates_would_be_alike_is_refused(engine, words):
    with pytest.raises(ValueError, match=words):
        as_sampler(engine).design(SQUARE, 64).draws()


def test_a_supercube_balances_within_groups_and_is_random_between_them():
    inputs = Inputs({f"x{k}": Normal() for k in range(19)})
    designs = [LatinSupercube(replicates=1).design(inputs, 256, rng=k) for k in range(200)]
    levels = special.ndtr([design.draws().x for design in designs])
    assert (np.arange(256) == np.sort(np.floor(levels[0] * 256), axis=0).T).all()
    assert np.array_equal(designs[0].draws(99, 140).x, designs[0].draws().x[99:140])
    centred = levels - 0.5
    errors = np.sqrt(np.mean((centred.transpose(0, 2, 1) @ centred / 256) ** 2, axis=0))
    at_random = 1 / 12 / 255**0.5  # Hoeffding's variance of a sum over a random permutation
    assert errors[:8, 8:].mean() == pytest.approx(at_random, rel=0.15)
    assert max(errors[0, 1], errors[8, 9], errors[16, 17]) < at_random / 5


def test_a_supercube_from_a_study_file_is_stored_with_its_options(tmp_path):
    (tmp_path / "m.dss").write_text(RESISTOR)
    (tmp_path / "s.toml").write_text(
        'feeder = { file = "m.dss" }\nsampler = { method = "lss", samples = 64, replicates = 4 }'
    )
    uq.read_study(tmp_path / "s.toml").run().save(tmp_path / "r.nc")
    result = uq.load_result(tmp_path / "r.nc")
    assert (result.record.sampler, result.plan.sampler) == ("lss", LatinSupercube(replicates=4))
