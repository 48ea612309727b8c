import chaospy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from appf_uq.base.storage import from_json, to_json
from appf_uq.samplers import Inputs, Mixture, Truncated, as_marginal
from appf_uq.samplers.laws.law_tables import from_table, to_table, without_atoms

COIN = chaospy.Binomial(1, 0.3)


class OwnCoin:
    def ppf(self, level):
        return np.where(np.asarray(level) > 0.7, 1.0, 0.0)


def stored(law):
    return from_table(from_json(*to_json(to_table(as_marginal(law)))))


@pytest.mark.parametrize(
    ("law", "shares"),
    [
        (COIN, {0: 0.7, 1: 0.3}),
        (chaospy.DiscreteUniform(2, 5), dict.fromkeys((2, 3, 4, 5), 0.25)),
        (COIN * 0.5 + 1, {1: 0.7, 1.5: 0.3}),
        (1 - COIN, {0: 0.3, 1: 0.7}),
        (Truncated(chaospy.Binomial(2, 0.5), 1), {1: 2 / 3, 2: 1 / 3}),
        (Mixture([COIN, 2]), {0: 0.35, 1: 0.15, 2: 0.5}),
        (stats.rv_discrete(values=([0, 3], [0.9, 0.1])), {0: 0.9, 3: 0.1}),
        (stats.bernoulli(0.3), {0: 0.7, 1: 0.3}),
        (OwnCoin(), {0: 0.7, 1: 0.3}),
    ],
)
def test_a_discrete_law_stays_discrete(law, shares):
    for each in (law, stored(law)):
        x = Inputs({"a": each}).sample(20_000, rng=1)
        values, counts = np.unique(x, return_counts=True)
        assert dict(zip(values, counts / len(x), strict=True)) == pytest.approx(shares, abs=0.012)


@given(st.integers(1, 30), st.floats(0.02, 0.98))
def test_chaospys_binomial_is_scipys(trials, chance):
    law, exact = stored(chaospy.Binomial(trials, chance)), stats.binom(trials, chance)
    np.testing.assert_allclose(law.cdf(np.arange(trials)), exact.cdf(np.arange(trials)), atol=1e-9)
    assert (law.mean(), law.std()) == pytest.approx((exact.mean(), exact.std()))


def test_what_chaospy_smears_is_refused():
    with pytest.raises(ValueError, match=r"as continuous.*Truncated"):
        as_marginal(chaospy.Trunc(chaospy.Binomial(5, 0.3), 1, 3))


def test_a_fingerprint_still_sees_a_discrete_law_tabulated():
    (table,) = without_atoms([to_table(as_marginal(OwnCoin()))])
    assert list(table) == ["type", "values"]
    assert table["type"] == "tabulated"
    expected = OwnCoin().ppf(stats.norm.cdf(np.linspace(-8, 8, 8001)))
    np.testing.assert_array_equal(table["values"], expected)
