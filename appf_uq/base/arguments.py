"""Checks of the arguments that users pass."""

import math
import os
import secrets
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from appf_uq.base.names import letters, nearest_hint
from appf_uq.base.words import counted, listing

Seed = int | np.random.Generator | np.random.SeedSequence | None

_MAX_THREADS = 1024


def is_number(value: Any) -> bool:
    """Whether it is real and finite. True and False are no numbers."""
    is_real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    return is_real and -math.inf < value < math.inf


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A float such as 1e6 is accepted."""
    if not (is_number(value) and least <= value <= most and value == int(value)):
        span = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise ValueError(f"{name} must lie between 0 and 1, as 0.05 does for 5%; got {value!r}.")
    return float(value)


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """The one of ``allowed`` that is meant, whatever the letter case, hyphens and spaces."""
    known = {letters(each): each for each in allowed}
    if letters(value) not in known:
        hint = nearest_hint(str(value).lower(), known.values())
        listed = ", ".join(map(repr, known.values()))
        rule = f"is not one of the choices; it must be one of {listed}"
        raise ValueError(f"{name}={value!r} {rule}.{hint}")
    return known[letters(value)]


def checked_seed(rng: Any) -> int:
    """One whole number that repeats a run."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**48))
    raise ValueError(f"The seed must be a whole number from 0 up or a Generator, not {rng!r}.")


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole_number("threads", threads, 1, _MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def named_samples(x: Any, names: Sequence[str], source: str) -> Any:
    """A float array of (samples, inputs). A table with named columns is read by those names.

    It may hold further columns, as a result's table of samples does, if it has all of ``names``.
    """
    return sample_table("x", in_order("x", x, names, source, others=True), len(names), source)


def in_order(
    what: str, values: Any, names: Sequence[str], source: str, *, others: bool = False
) -> Any:
    """Named columns as (rows, ``names``), whatever their letter case. Unnamed ones stay as given.

    A DataFrame, a Series, a mapping and a structured array have names. ``source`` says where users
    find ``names``, and ``others`` lets further columns pass.
    """
    labels = _labels(values)
    if not any(isinstance(label, str) for label in labels) or not names:
        return values
    if labels == list(names) and hasattr(values, "columns"):
        return np.asarray(values)
    spelt: dict[str, list[Any]] = {}
    for label in labels:
        spelt.setdefault(str(label).strip().casefold(), []).append(label)
    chosen, missing = [], []
    for name in names:
        alike = spelt.get(name.casefold(), [])
        alike = [label for label in alike if label == name] or alike
        if len(alike) > 1:
            raise ValueError(f"{what} has {len(alike)} columns named {name!r}. Keep one.")
        chosen += alike
        missing += [name] * (not alike)
    used = set(chosen)
    unknown = [str(label) for label in labels if label not in used]
    if missing or (unknown and not others):
        faults = [f"lacks {listing(missing)}"] if missing else []
        faults += [f"has the unknown {listing(unknown)}"] if unknown else []
        hint = nearest_hint(unknown[0].casefold(), missing) if unknown else ""
        raise ValueError(
            f"{what} {' and '.join(faults)}.{hint} Name its columns as in {source}, or pass a "
            "plain array in that order."
        )
    return np.column_stack(np.broadcast_arrays(*(np.ravel(values[label]) for label in chosen)))


def one_sample(x: Any) -> Any:
    """A flat list as a table of one row. What has names keeps them."""
    return x if any(isinstance(label, str) for label in _labels(x)) else np.reshape(x, (1, -1))


def _labels(values: Any) -> list[Any]:
    if hasattr(values, "columns"):
        return list(values.columns)
    if hasattr(values, "keys"):
        return list(values.keys())
    return list(getattr(getattr(values, "dtype", None), "names", None) or ())


def sample_table(name: str, values: Any, columns: int, order: str = "") -> np.ndarray:
    """Floats with one row per sample. ``order`` says what the columns are."""
    table = np.asarray(values, dtype=float)
    if table.ndim != 2 or table.shape[1] != columns:
        raise ValueError(
            f"{name} has shape {table.shape}, but must have shape (samples, {columns}): one row "
            f"per sample, and {counted(columns, 'column')}{order and f' for {order}'}."
        )
    return table


def as_index(entries: np.ndarray) -> slice | np.ndarray:
    """A slice where the entries are consecutive, since slices index without a copy."""
    consecutive = len(entries) and np.all(np.diff(entries) == 1)
    return slice(int(entries[0]), int(entries[-1]) + 1) if consecutive else entries
