"""Sobol indices at every node: a surrogate's where it is trusted, and else from power flows."""

from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.fits.fitting import sensitivity
from appf_uq.surrogates import Sensitivity

_SAMPLES = 2048, 16384
_WIDEST_MARGIN = 0.15
_MOST_RUNS, _MOST_FAILED_SHARE = 250_000, 0.01


def usable_indices(study: FeederModel, found: Sensitivity, by: str, rng: Any) -> Sensitivity:
    """Nodes stay untrusted only if that takes too many power flows, or too many of those fail."""
    runs = 0
    for samples in _SAMPLES:
        nodes = found.trusted.index[~found.trusted]
        if nodes.empty or samples * (found.main.shape[1] + 2) > _MOST_RUNS:
            break
        sampled = sensitivity(study, by=by, samples=samples, rng=rng)
        if len(sampled.failed) > _MOST_FAILED_SHARE * sampled.runs:
            break
        runs += sampled.runs
        widest = np.max([each.max(axis=1) for each in sampled.margins.values()], axis=0)
        taken = ~found.trusted & (widest <= _WIDEST_MARGIN)
        found = replace(
            found,
            tables={
                k: own.mask(taken, sampled.tables[k], axis=0) for k, own in found.tables.items()
            },
            margins={
                k: own.mask(taken, sampled.margins[k], axis=0) for k, own in found.margins.items()
            },
            constant=found.constant.mask(taken, sampled.constant),
            unexplained=found.unexplained.mask(taken, 0.0),
            trusted=found.trusted | taken,
            runs=runs,
            second=None,
        )
    return found
