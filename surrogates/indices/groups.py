"""Groups of inputs: the columns of a table of sensitivity indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq.base.arguments import choice
from appf_uq.base.words import listing
from appf_uq.samplers import GaussianCopula, Inputs
from appf_uq.samplers.laws.input_groups import Groups as Groups
from appf_uq.samplers.laws.input_groups import GroupsLike as GroupsLike
from appf_uq.samplers.laws.input_groups import joined
from appf_uq.samplers.laws.input_groups import resolve as resolve
from appf_uq.samplers.laws.other_copulas import warped_copula
from appf_uq.samplers.laws.warps import warp_of


def split(inputs: Inputs, groups: Groups, by: str) -> Groups:
    """The groups themselves, or every input alone."""
    if choice("by", by, ("group", "input")) == "group":
        return groups
    return {name: (column,) for column, name in enumerate(inputs.names)}


def dependent_blocks(inputs: Inputs) -> list[tuple[int, ...]]:
    return [tuple(block) for block in inputs.independent_groups if len(block) > 1]


def require_independent(inputs: Inputs, what: str, instead: str) -> None:
    if blocks := dependent_blocks(inputs):
        names = listing([inputs.names[column] for column in blocks[0]])
        raise ValueError(f"{what} independent inputs, but {names} depend on each other. {instead}")


def independent(inputs: Inputs, groups: Groups, by: str) -> Groups:
    """Groups that have Sobol indices. Those that depend on each other join, as ``"a+b"``."""
    chosen = split(inputs, groups, by)
    if chosen is not groups:
        require_independent(
            inputs, "Sobol indices by input need", "Use by='group', or Shapley effects."
        )
    return joined(chosen, dependent_blocks(inputs))


def copulas(inputs: Inputs) -> list[GaussianCopula]:
    return copulas_from(inputs.names, dependence_tables(inputs))


def canonical(inputs: Inputs) -> Inputs:
    """The same distribution, drawn in the same way before and after it is stored."""
    return Inputs(dict(zip(inputs.names, inputs.marginals, strict=True)), copula=copulas(inputs))


def dependence_tables(inputs: Inputs) -> list[dict[str, Any]]:
    found = []
    for columns in dependent_blocks(inputs):
        if warped := inputs.factor_model.warp_of(columns):
            warp, order = warped[0], warped[1].tolist()
            matrix = inputs.normal_correlation(order)
            found.append({"columns": order, "correlation": matrix, **warp.table()})
            continue
        matrix = inputs.normal_correlation(columns).round(12)
        pairs = matrix[~np.eye(len(matrix), dtype=bool)]
        same = np.ptp(pairs) < 1e-10
        found.append({"columns": columns, "correlation": float(pairs[0]) if same else matrix})
    return found


def copulas_from(names: Sequence[str], dependence: list[dict[str, Any]]) -> list[GaussianCopula]:
    found = []
    for block in dependence:
        members, correlation = [names[i] for i in block["columns"]], block["correlation"]
        if warp := warp_of(block):
            found.append(warped_copula(members, correlation, warp))
            continue
        build = GaussianCopula.from_matrix if np.ndim(correlation) else GaussianCopula.uniform
        found.append(build(members, correlation, kind="normal"))
    return found
