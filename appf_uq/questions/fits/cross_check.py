"""A surrogate's Sobol indices beside those that SALib finds from fresh power flows."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from appf_uq.base.arguments import whole_number
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.quantities import outputs_of
from appf_uq.questions.fits.fitting import precise_model
from appf_uq.surrogates import Surrogate, SurrogateWarning
from appf_uq.surrogates.indices.groups import Groups, independent
from appf_uq.surrogates.indices.pick_freeze import paired_draws

_NODES = 5
_FEWEST_SAMPLES = 8
_MAX_RUNS = 10**7
_NEGLIGIBLE_SHARE = 0.02
_FALSE_ALARMS = 0.01
_SECOND_LOOK = 8
_WIDE_MARGIN = 0.15
_OWN_SAMPLES = 1024
"""A right surrogate's margins are no wider than those of SALib at this many samples."""
_SALIB_NAMES = {"first": "S1", "total": "ST"}


def cross_check(
    study: FeederModel, surrogate: Surrogate, *, samples: int = 1024, rng: Any = None
) -> pd.DataFrame:
    """Sobol indices by (node, input, index) from ``surrogate`` and from SALib, side by side.

    SALib analyses (keys + 2) × ``samples`` fresh power flows at the five nodes that vary most. If
    the two differ or its margins are wide, it looks again with eight times as many. They ``agree``
    within ``tolerance``: both 95% margins, widened for the number of rows, plus 0.02.
    """
    study = study.with_copula("A cross-check", nearly=True)
    ours = isinstance(surrogate, Surrogate) and tuple(surrogate.outputs) == study.nodes
    if not ours or surrogate.inputs.names != study.input_names:
        raise ValueError(
            "cross_check needs a surrogate of this study's node voltages, from study.fit()."
        )
    indices, rng = surrogate.sobol(), np.random.default_rng(rng)
    # With its error, so that a node does not escape because the surrogate misses its variance.
    variance = surrogate.variance() + surrogate.error**2
    nodes = list(variance[~indices.constant].nlargest(_NODES).index)
    if not nodes:
        raise ValueError("No voltage varies, so there are no indices to cross-check.")
    groups = independent(study.inputs, study.groups, "group")
    rows = pd.MultiIndex.from_product(
        [nodes, list(groups), list(_SALIB_NAMES)], names=["node", "input", "index"]
    )
    own, own_margin = (
        np.array([tables[index].loc[node, key] for node, key, index in rows])
        for tables in (indices.tables, indices.margins)
    )
    samples = whole_number("samples", samples, _FEWEST_SAMPLES)
    # A second look clears a right surrogate where the first missed a rare value of an input, and
    # its narrower margins expose a slightly wrong one.
    for size in (samples, min(_SECOND_LOOK * samples, _MAX_RUNS // (len(groups) + 2))):
        theirs, margin = _salib_indices(study, nodes, groups, size, rng)
        # A surrogate with wild values must not excuse itself by the wide margins that they give.
        chance = np.hypot(margin, np.minimum(own_margin, margin * np.sqrt(size / _OWN_SAMPLES)))
        if np.all((np.abs(own - theirs) <= chance + _NEGLIGIBLE_SHARE) & (margin <= _WIDE_MARGIN)):
            break
    widening = special.ndtri(_FALSE_ALARMS / 2 / len(rows)) / special.ndtri(0.025)  # Bonferroni
    tolerance = widening * chance + _NEGLIGIBLE_SHARE
    agree = np.abs(own - theirs) <= tolerance
    table = pd.DataFrame(
        {"surrogate": own, "salib": theirs, "margin": margin, "agree": agree}, rows
    ).assign(surrogate_margin=own_margin, tolerance=tolerance)
    trusted = unrefuted(surrogate.trusted, table)
    return table.assign(trusted=trusted[rows.get_level_values("node")].to_numpy())


def unrefuted(trusted: pd.Series, checked: pd.DataFrame | None) -> pd.Series:
    """``trusted``, but False at the nodes where a cross-check disagrees."""
    if checked is None:
        return trusted
    return trusted & ~trusted.index.isin(checked.index[~checked["agree"]].unique("node"))


def _salib_indices(
    study: FeederModel, nodes: list[str], groups: Groups, samples: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """The indices and their margins, each in the order of (node, group, index)."""
    from SALib.analyze import sobol

    voltages = _saltelli_voltages(study, nodes, list(groups.values()), samples, rng)
    problem = {"num_vars": len(groups), "names": list(groups)}
    found = [
        sobol.analyze(problem, y.ravel(), calc_second_order=False, seed=int(rng.integers(1, 2**31)))
        for y in np.moveaxis(voltages, 2, 0)
    ]
    names = _SALIB_NAMES.values()
    values = [[[each[name + end] for name in names] for each in found] for end in ("", "_conf")]
    return np.swapaxes(values, 2, 3).reshape(2, -1)


def _saltelli_voltages(
    study: FeederModel,
    nodes: list[str],
    groups: list[tuple[int, ...]],
    samples: int,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """(samples, groups + 2, nodes) in SALib's order: A, A with each group from B, then B."""
    if samples * (len(groups) + 2) > _MAX_RUNS:
        raise ValueError(f"A cross-check may take {_MAX_RUNS:,} power flows; use fewer samples.")
    chosen = outputs_of(study, nodes)._replace(read=attrgetter("magnitude_pu"))
    model = precise_model(study, chosen, watch=nodes)
    columns = range(len(study.inputs))
    masks = [np.isin(columns, list(group)) for group in ((), *groups, columns)]
    blocks = []
    for a, b in paired_draws(study.inputs, samples, len(nodes), rng):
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
