"""Groups of inputs: the columns of a table of sensitivity indices."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from appf_uq.samplers import Inputs

from .models import brief, choice, positions

Groups = dict[str, tuple[int, ...]]
GroupsLike = Mapping[str, Iterable[int] | Iterable[str]] | None


def resolve(inputs: Inputs, groups: GroupsLike) -> Groups:
    """Groups as column numbers. An input that no group names is a group of its own."""
    names = tuple(inputs.names)
    resolved: Groups = {}
    owner: dict[int, str] = {}
    for key, given in (groups or {}).items():
        members = [given] if isinstance(given, str | int) else list(given)
        columns = np.asarray(
            positions(names, list(map(str, members)), "input")
            if any(isinstance(member, str) for member in members)
            else members
        )
        if columns.dtype.kind not in "iu" or columns.min() < 0 or columns.max() >= len(names):
            raise ValueError(
                f"Group {key!r} must list input names, or columns from 0 to {len(names) - 1}."
            )
        for column in columns.tolist():
            if column in owner:
                raise ValueError(
                    f"Input {names[column]!r} is in both {owner[column]!r} and {key!r}; "
                    "an input can be in only one group, once."
                )
            owner[column] = key
        resolved[str(key)] = tuple(columns.tolist())
    for column, name in enumerate(names):
        if column not in owner:
            if name in resolved:
                raise ValueError(f"Group {name!r} has the name of an input outside it. Rename it.")
            resolved[name] = (column,)
    return resolved


def split(inputs: Inputs, groups: Groups, by: str) -> Groups:
    """The groups themselves, or every input alone."""
    if choice("by", by, ("group", "input")) == "group":
        return groups
    return {name: (column,) for column, name in enumerate(inputs.names)}


def dependent_blocks(inputs: Inputs) -> list[tuple[int, ...]]:
    return [tuple(block) for block in inputs.independent_groups if len(block) > 1]


def require_independent(inputs: Inputs, what: str, instead: str) -> None:
    if blocks := dependent_blocks(inputs):
        names = brief([inputs.names[column] for column in blocks[0]])
        raise ValueError(f"{what} independent inputs, but {names} depend on each other. {instead}")


def independent(inputs: Inputs, groups: Groups, by: str) -> Groups:
    """Groups that have Sobol indices. Those that depend on each other join, as ``"a+b"``."""
    chosen = split(inputs, groups, by)
    if chosen is not groups:
        require_independent(
            inputs, "Sobol indices by input need", "Use by='group', or Shapley effects."
        )
    keys, members = list(chosen), list(chosen.values())
    owner = {column: i for i, columns in enumerate(members) for column in columns}
    links = [[owner[column] for column in block] for block in dependent_blocks(inputs)]
    return {
        "+".join(keys[i] for i in joined): tuple(c for i in joined for c in members[i])
        for joined in connected(len(keys), links)
    }


def connected(size: int, links: Iterable[Sequence[int]]) -> list[list[int]]:
    """The parts of ``range(size)`` that remain when the members of each link are joined."""
    label = np.arange(size)
    for link in links:
        if len(link):
            joined = np.unique(label[list(link)])
            label[np.isin(label, joined)] = joined[0]
    parts: dict[int, list[int]] = {}
    for member, part in enumerate(label.tolist()):
        parts.setdefault(part, []).append(member)
    return list(parts.values())
