"""Polynomial chaos, collocation and sensitivity analysis, for any model.

A model is a callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails.
"""

from .accelerated import Accelerated as Accelerated
from .accelerated import accelerate as accelerate
from .builders.chaos import PolynomialChaos as PolynomialChaos
from .builders.collocation import Collocation as Collocation
from .builders.collocation import StochasticTesting as StochasticTesting
from .builders.low_rank import LowRank as LowRank
from .builders.regressor import Regressor as Regressor
from .expansion import Expansion as Expansion
from .figures import plot_against_truth as plot_against_truth
from .figures import plot_bands as plot_bands
from .figures import plot_convergence as plot_convergence
from .figures import plot_density as plot_density
from .figures import plot_indices as plot_indices
from .figures import plot_morris as plot_morris
from .indices.methods import sensitivity as sensitivity
from .indices.result import Sensitivity as Sensitivity
from .model_runs import SurrogateWarning as SurrogateWarning
from .surrogate import Surrogate as Surrogate
from .surrogate import Violations as Violations
from .surrogate import load as load
