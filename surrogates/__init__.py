"""Polynomial chaos, collocation and sensitivity analysis, for any model.

A model is a callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails.
"""

from .chaos import PolynomialChaos as PolynomialChaos
from .collocation import Collocation as Collocation
from .collocation import StochasticTesting as StochasticTesting
from .expansion import Expansion as Expansion
from .figures import plot_against_truth as plot_against_truth
from .figures import plot_bands as plot_bands
from .figures import plot_convergence as plot_convergence
from .figures import plot_indices as plot_indices
from .indices import Sensitivity as Sensitivity
from .low_rank import LowRank as LowRank
from .model_runs import SurrogateWarning as SurrogateWarning
from .regressor import Regressor as Regressor
from .sensitivity_methods import sensitivity as sensitivity
from .surrogate import Surrogate as Surrogate
from .surrogate import Violations as Violations
from .surrogate import load as load
