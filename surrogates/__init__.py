"""Polynomial chaos, collocation and sensitivity analysis, for any model.

A model is a callable from ``(n, inputs)`` to ``(n, outputs)``, with NaN rows where it fails.
"""

from appf_uq.surrogates.chaos import PolynomialChaos as PolynomialChaos
from appf_uq.surrogates.collocation import Collocation as Collocation
from appf_uq.surrogates.collocation import StochasticTesting as StochasticTesting
from appf_uq.surrogates.expansion import Expansion as Expansion
from appf_uq.surrogates.figures import plot_against_truth as plot_against_truth
from appf_uq.surrogates.figures import plot_bands as plot_bands
from appf_uq.surrogates.figures import plot_convergence as plot_convergence
from appf_uq.surrogates.figures import plot_indices as plot_indices
from appf_uq.surrogates.indices import Sensitivity as Sensitivity
from appf_uq.surrogates.low_rank import LowRank as LowRank
from appf_uq.surrogates.model_runs import SurrogateWarning as SurrogateWarning
from appf_uq.surrogates.regressor import Regressor as Regressor
from appf_uq.surrogates.sensitivity_methods import sensitivity as sensitivity
from appf_uq.surrogates.surrogate import Surrogate as Surrogate
from appf_uq.surrogates.surrogate import Violations as Violations
from appf_uq.surrogates.surrogate import load as load
