import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from appf_uq.samplers import Inputs
from appf_uq.surrogates.polynomials.chaospy_export import chaospy
from appf_uq.surrogates.polynomials.recurrence import recurrences
from appf_uq.surrogates.polynomials.terms import count_hyperbolic, hyperbolic


def family(distribution):
    return recurrences(Inputs({"x": distribution}))[0]


@pytest.mark.parametrize(
    ("ours", "name", "arguments"),
    [
        (stats.norm(1, 0.3), "Normal", (1, 0.3)),
        (stats.uniform(0.5, 1.5), "Uniform", (0.5, 2)),
        (stats.beta(2, 5), "Beta", (2, 5)),
        (stats.beta(0.6, 0.7, loc=1, scale=2), "Beta", (0.6, 0.7, 1, 3)),
        (stats.gamma(3, scale=2), "Gamma", (3, 2)),
        (stats.lognorm(0.15), "LogNormal", (0, 0.15)),
        (stats.triang(0.25), "Triangle", (0, 0.25, 1)),
    ],
)
def test_polynomials_and_gauss_rules_are_chaospys(ours, name, arguments):
    cp = chaospy()
    theirs, x = getattr(cp, name)(*arguments), ours.ppf([0.05, 0.3, 0.6, 0.99])
    expected = cp.generate_expansion(4, theirs, normed=True)(x).T
    np.testing.assert_allclose(
        family(ours).values(x, 4), expected, atol=2e-3 if name == "Triangle" else 1e-6
    )
    nodes, weights = cp.generate_quadrature(3, theirs, rule="gaussian")
    np.testing.assert_allclose(family(ours).gauss(4), [nodes[0], weights], atol=1e-4)


def test_a_discrete_input_has_one_polynomial_per_value():
    law = stats.binom(3, 0.3)
    found = family(law)
    assert found.limit == 3
    values = found.values(np.arange(4.0), 3)
    np.testing.assert_allclose(values.T * law.pmf(range(4)) @ values, np.eye(4), atol=1e-12)


def test_heavy_tails_limit_the_degree_or_are_refused():
    assert family(stats.t(5)).safe == 2
    with pytest.raises(ValueError, match=r"'x' has tails so heavy.*Truncate"):
        family(stats.cauchy())


@given(
    st.lists(st.integers(0, 5), min_size=1, max_size=4),
    st.integers(0, 5),
    st.sampled_from([0.5, 0.75, 1.0]),
    st.sampled_from([None, 1, 2]),
)
def test_index_sets_and_their_counts_match_brute_force(limits, degree, q, interactions):
    expected = {
        tuple((i, k) for i, k in enumerate(index) if k)
        for index in np.ndindex(*np.add(limits, 1))
        if sum(k**q for k in index) <= degree**q + 1e-9
        and np.count_nonzero(index) <= (interactions or 9)
    }
    assert sorted(hyperbolic(limits, degree, q=q, interactions=interactions)) == sorted(expected)
    assert count_hyperbolic(limits, degree, q=q, interactions=interactions) == len(expected)
