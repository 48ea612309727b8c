"""Polynomial chaos, collocation and sensitivity analysis, for any model.

A model is a callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails.
"""

from .analysis import sensitivity
from .chaos import PolynomialChaos
from .collocation import Collocation, StochasticTesting
from .expansion import Expansion
from .figures import plot_against_truth, plot_bands, plot_convergence, plot_indices
from .indices import Sensitivity
from .models import SurrogateWarning
from .surrogate import Surrogate, Violations, load

__all__ = [
    "Collocation",
    "Expansion",
    "PolynomialChaos",
    "Sensitivity",
    "StochasticTesting",
    "Surrogate",
    "SurrogateWarning",
    "Violations",
    "load",
    "plot_against_truth",
    "plot_bands",
    "plot_convergence",
    "plot_indices",
    "sensitivity",
]
