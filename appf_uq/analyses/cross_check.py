"""A surrogate's Sobol indices beside those that SALib finds from fresh power flows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.analyses.fitting import precise_model
from appf_uq.base.arguments import whole_number
from appf_uq.model.feeder_model import FeederModel
from appf_uq.surrogates import Surrogate, SurrogateWarning
from appf_uq.surrogates.groups import independent
from appf_uq.surrogates.pick_freeze import paired_draws

_NODES = 5
_FEWEST_SAMPLES = 8
_MAX_RUNS = 10**7
_NEGLIGIBLE_SHARE = 1e-3
_SALIB_NAMES = {"first": "S1", "total": "ST"}


def cross_check(
    study: FeederModel, surrogate: Surrogate, *, samples: int = 1024, rng: Any = None
) -> pd.DataFrame:
    """Sobol indices by (node, input, index) from ``surrogate`` and from SALib, side by side.

    SALib analyses (keys + 2) × ``samples`` fresh power flows at the five nodes that vary most.
    ``margin`` is half its 95% interval. The two ``agree`` if they differ by no more than that, the
    share of variance that the surrogate misses, and 0.001.
    """
    from SALib.analyze import sobol

    ours = isinstance(surrogate, Surrogate) and tuple(surrogate.outputs) == study.nodes
    if not ours or surrogate.inputs.names != study.input_names:
        raise ValueError("cross_check needs a surrogate of this study, from study.fit().")
    indices, rng = surrogate.sobol(), np.random.default_rng(rng)
    nodes = list(surrogate.std()[~indices.constant].nlargest(_NODES).index)
    if not nodes:
        raise ValueError("No voltage varies, so there are no indices to cross-check.")
    groups = independent(study.inputs, study.groups, "group")
    voltages = _saltelli_voltages(study, nodes, list(groups.values()), samples, rng)
    problem = {"num_vars": len(groups), "names": list(groups)}
    rows = {}
    for k, node in enumerate(nodes):
        seed = int(rng.integers(1, 2**31))
        found = sobol.analyze(problem, voltages[..., k].ravel(), calc_second_order=False, seed=seed)
        for g, key in enumerate(groups):
            for index, name in _SALIB_NAMES.items():
                own, theirs = indices.tables[index].loc[node, key], found[name][g]
                margin = found[f"{name}_conf"][g]
                allowed = margin + indices.unexplained[node] + _NEGLIGIBLE_SHARE
                rows[node, key, index] = own, theirs, margin, abs(own - theirs) <= allowed
    index = pd.MultiIndex.from_tuples(rows, names=["node", "input", "index"])
    return pd.DataFrame(list(rows.values()), index, ["surrogate", "salib", "margin", "agree"])


def _saltelli_voltages(
    study: FeederModel,
    nodes: list[str],
    groups: list[tuple[int, ...]],
    samples: int,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """(samples, groups + 2, nodes) in SALib's order: A, A with each group from B, then B."""
    if whole_number("samples", samples, _FEWEST_SAMPLES) * (len(groups) + 2) > _MAX_RUNS:
        raise ValueError(f"A cross-check may take {_MAX_RUNS:,} power flows; use fewer samples.")
    model = precise_model(study, watch=nodes)
    columns = range(len(study.inputs))
    masks = [np.isin(columns, list(group)) for group in ((), *groups, columns)]
    blocks = []
    for a, b in paired_draws(study.inputs, int(samples), len(nodes), rng):
        designs = (np.where(from_b, b, a) for from_b in masks)
        blocks.append(np.stack([model(x) for x in designs], 1))
    voltages = np.concatenate(blocks, dtype=float)
    solved = np.isfinite(voltages.sum(axis=(1, 2)))
    failures = f"{np.sum(~solved):,} of the cross-check's {len(solved):,} samples have no solution"
    if solved.sum() < _FEWEST_SAMPLES:
        raise ValueError(f"{failures}. Narrow the inputs' distributions.")
    if not solved.all():
        SurrogateWarning.issue(f"{failures}, and enter no index.")
    return voltages[solved]
