"""Named groups of inputs, such as the keys of a study."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from appf_uq.base.names import positions

from .factors import connected

Groups = dict[str, tuple[int, ...]]
GroupsLike = Mapping[str, Iterable[int] | Iterable[str]] | None


def resolve(names: Sequence[str], groups: GroupsLike) -> Groups:
    """Groups as column numbers. An input that no group names is a group of its own."""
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


def joined(groups: Groups, blocks: Iterable[Sequence[int]]) -> Groups:
    """Groups that share a block of dependent columns become one, named as ``"a+b"``."""
    keys, members = list(groups), list(groups.values())
    owner = {column: i for i, columns in enumerate(members) for column in columns}
    links = [[owner[column] for column in block] for block in blocks]
    return {
        "+".join(keys[i] for i in part): tuple(c for i in part for c in members[i])
        for part in connected(len(keys), links)
    }
