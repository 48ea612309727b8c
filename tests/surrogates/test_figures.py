import io

import numpy as np
import pytest

from appf_uq.samplers import Inputs, Uniform
from appf_uq.surrogates import (
    PolynomialChaos,
    plot_against_truth,
    plot_bands,
    plot_convergence,
    plot_indices,
)

INPUTS = Inputs({"small": Uniform(-1, 1), r"$\big$": Uniform(-1, 1)})


def model(x):
    return np.c_[x[:, 0] + 2 * x[:, 1], 5 + np.exp(x[:, 0]), np.ones(len(x))]


@pytest.fixture(scope="module")
def fits():
    return [
        PolynomialChaos(degree=k).fit(model, INPUTS, samples=50 * k, rng=0, unit="pu")
        for k in (2, 4)
    ]


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def test_bands_are_the_quantiles_at_the_given_positions(fits):
    (axes,) = drawn(plot_bands(fits[1], position=[10, 20, 30], limits=[0.95]))
    middle = {segment[0, 0]: segment[:, 1] for segment in axes.collections[2].get_segments()}
    np.testing.assert_allclose(middle[20], 5 + np.exp([-0.5, 0.5]), atol=5e-3)
    assert axes.get_ylabel() == "Output (pu)"


def test_the_comparison_shows_the_true_errors(fits):
    left, right = drawn(plot_against_truth(fits[1], lambda x: model(x) + 0.5, rng=0))
    np.testing.assert_allclose(right.lines[0].get_ydata(), -0.5, atol=5e-3)
    assert len(left.lines[0].get_xdata()) == 600


def test_convergence_has_one_point_per_fit(fits):
    (axes,) = drawn(plot_convergence({"chaos": fits[::-1]}))
    np.testing.assert_allclose(
        axes.lines[0].get_xydata(), [[100, fits[0].error.max()], [200, fits[1].error.max()]]
    )


def test_indices_are_ranked_and_names_stay_text(fits):
    (axes,) = drawn(plot_indices(fits[1].sobol(), output="y0"))
    np.testing.assert_allclose([bar.get_width() for bar in axes.containers[0]], [0.8, 0.2])
    assert axes.get_yticklabels()[1].get_text() == "small"
    with pytest.raises(ValueError, match="y2 is constant"):
        plot_indices(fits[1].sobol(), output="y2")
