"""Marginals, copulas, designs and intervals, for any model."""

from .comparison import Comparison, compare_samplers
from .copulas import GaussianCopula
from .correlation import SamplingWarning
from .derived import Empirical, Mixture, Truncated
from .design import Design, Draws, Sampler
from .importance import ImportanceSampling
from .inputs import Inputs
from .intervals import (
    Estimate,
    ProbabilityEstimate,
    effective_sample_size,
    mean_interval,
    probability_interval,
    quantile_interval,
    quantile_levels,
    std_interval,
)
from .latin import LatinHypercube
from .marginals import Marginal, Normal, PointMass, Uniform, as_marginal
from .precision import Moments, Precision, estimate_moments
from .proposal_search import ProposalSearch, find_proposal
from .rare_events import EventProbability, estimate_probability
from .shift_mixture import ShiftMixture
from .sobol import Sobol
from .srs import SRS
from .strategies import as_sampler
from .tabular import read_table

__all__ = [
    "SRS",
    "Comparison",
    "Design",
    "Draws",
    "Empirical",
    "Estimate",
    "EventProbability",
    "GaussianCopula",
    "ImportanceSampling",
    "Inputs",
    "LatinHypercube",
    "Marginal",
    "Mixture",
    "Moments",
    "Normal",
    "PointMass",
    "Precision",
    "ProbabilityEstimate",
    "ProposalSearch",
    "Sampler",
    "SamplingWarning",
    "ShiftMixture",
    "Sobol",
    "Truncated",
    "Uniform",
    "as_marginal",
    "as_sampler",
    "compare_samplers",
    "effective_sample_size",
    "estimate_moments",
    "estimate_probability",
    "find_proposal",
    "mean_interval",
    "probability_interval",
    "quantile_interval",
    "quantile_levels",
    "read_table",
    "std_interval",
]
