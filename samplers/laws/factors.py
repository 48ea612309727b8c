"""Correlation as a few common factors plus a term of each input's own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.arguments import as_index

from .warps import Warp

# With loadings and latent normals on these grids, every sum in their product is exact. Draws then
# do not depend on how BLAS splits the work, which changes with the block size.
LOADING_GRID = 2.0**-25
LATENT_GRID = 2.0**-20


def on_grid(values: np.ndarray, grid: float) -> np.ndarray:
    """The nearest multiples of `grid`, a power of two."""
    shift = 1.5 * 2.0**52 * grid
    rounded = values + shift
    rounded -= shift
    return rounded


@dataclass(frozen=True, eq=False)
class FactorBlock:
    """Dependent inputs: `scores = loadings @ factors + own_std * own`."""

    columns: np.ndarray
    loadings: np.ndarray
    warp: Warp | None = None
    """What makes another copula of these."""

    @property
    def own_std(self) -> np.ndarray:
        variance = 1 - np.sum(self.loadings**2, axis=1)
        return np.sqrt(np.where(variance > 1e-10, variance, 0.0))

    def correlation(self) -> np.ndarray:
        matrix = self.loadings @ self.loadings.T
        np.fill_diagonal(matrix, 1.0)
        return np.clip(matrix, -1, 1)


def factorise(matrix: np.ndarray, *, tolerance: float = 0.0) -> tuple[FactorBlock, ...]:
    """Principal components of each connected part, as few as keep every entry to `tolerance`."""
    return tuple(
        FactorBlock(members, _loadings(matrix[np.ix_(members, members)], tolerance))
        for members in map(
            np.array, connected(len(matrix), map(np.flatnonzero, abs(matrix) > 1e-12))
        )
        if len(members) > 1
    )


def _loadings(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    variances, directions = np.linalg.eigh(matrix)
    variances, directions = np.maximum(variances[::-1], 0), directions[:, ::-1]
    directions = directions * np.sign(directions.sum(axis=0) + 1e-9)
    # A repeated smallest eigenvalue is the inputs' own noise, and needs no factors.
    common = variances - variances[-1]
    rank = max(int(np.sum(common > 1e-12 * variances[0])), 1)
    if rank > len(matrix) // 2:
        common = variances
        rank = int(np.sum(variances > 1e-12 * variances[0]))
    loadings = directions[:, :rank] * np.sqrt(common[:rank])
    too_few = 0
    while tolerance > 0 and rank - too_few > max(1, rank // 16):
        trial = (too_few + rank) // 2
        error = loadings[:, :trial] @ loadings[:, :trial].T - matrix
        np.fill_diagonal(error, 0)
        too_few, rank = (too_few, trial) if np.abs(error).max() <= tolerance else (trial, rank)
    return loadings[:, :rank]


class FactorModel:
    """The map from independent normals (factors first, then own terms) to scores.

    It is linear but for warps, which ``pull_back`` and ``correlation`` leave out.
    """

    def __init__(self, blocks: Sequence[FactorBlock], size: int) -> None:
        self.blocks, self.size = tuple(blocks), size
        own_std = np.ones(size)
        by_shape = defaultdict(list)
        for block in blocks:
            own_std[block.columns] = block.own_std
            by_shape[block.loadings.shape].append(block)
        # Blocks of one shape multiply as one stack, so that many small groups cost no more.
        self._stacks = [
            (
                as_index(np.concatenate([block.columns for block in alike])),
                on_grid(np.array([block.loadings.T for block in alike], order="C"), LOADING_GRID),
            )
            for alike in by_shape.values()
        ]
        ordered = [block for alike in by_shape.values() for block in alike]
        ends = np.cumsum([block.loadings.shape[1] for block in ordered], dtype=int)
        self.warped = [
            (block.warp, block.columns, slice(end - block.loadings.shape[1], end))
            for block, end in zip(ordered, ends, strict=True)
            if block.warp
        ]
        """Each warp with its columns and its factors."""
        self._own_columns = as_index(np.flatnonzero(own_std))
        self._own_std = own_std[own_std > 0]
        explained = [np.sum(stack**2, axis=2).ravel() for _, stack in self._stacks]
        self.explained_variance = np.concatenate([*explained, self._own_std**2])
        self.latent_size = len(self.explained_variance)
        self.factor_count = self.latent_size - len(self._own_std)

    def independent(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that depend on no other, and the latent normal behind each."""
        columns = np.arange(self.size)[self._own_columns]
        is_warped = np.isin(columns, [k for _, own, _ in self.warped for k in own])
        alone = np.flatnonzero((self._own_std == 1) & ~is_warped)
        return columns[alone], self.factor_count + alone

    def scores(self, latent: np.ndarray, *, reproducible: bool = False) -> np.ndarray:
        """Correlated scores (n, size) in a new array."""
        rows = len(latent)
        if len(self._own_std) == self.size:
            scores = np.multiply(latent[:, self.factor_count :], self._own_std, order="C")
        else:
            scores = np.zeros((rows, self.size))
            scores[:, self._own_columns] = latent[:, self.factor_count :] * self._own_std
        first = 0
        for columns, stack in self._stacks:
            count, rank, width = stack.shape
            factors = latent[:, first : first + count * rank].reshape(rows, count, rank)
            first += count * rank
            if rank == 1:
                common = factors * stack[:, 0]
            else:
                factors = on_grid(factors, LATENT_GRID) if reproducible else factors
                common = (factors.swapaxes(0, 1) @ stack).swapaxes(0, 1)
            scores[:, columns] += common.reshape(rows, count * width)
        for warp, columns, own in self.warped:
            scores[:, columns] = warp(scores[:, columns], latent[:, own])
        return scores

    def pull_back(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients (k, latent_size) in the latent normals from those (k, size) in the scores."""
        parts = []
        for columns, stack in self._stacks:
            count, rank, width = stack.shape
            stacked = gradients[:, columns].reshape(-1, count, width).transpose(1, 2, 0)
            parts.append((stack @ stacked).reshape(count * rank, -1).T)
        return np.hstack([*parts, gradients[:, self._own_columns] * self._own_std])

    def warp_of(self, columns: Sequence[int]) -> tuple[Warp, np.ndarray] | None:
        """That of a whole block, and the block's columns in the warp's order."""
        return next(((warp, own) for warp, own, _ in self.warped if columns[0] in own), None)

    def correlation(self, columns: np.ndarray) -> np.ndarray:
        """The dense correlation of some columns."""
        matrix = np.zeros((len(columns), len(columns)))
        for block in self.blocks:
            chosen, rows = np.nonzero(columns[:, None] == block.columns)
            matrix[np.ix_(chosen, chosen)] = block.loadings[rows] @ block.loadings[rows].T
        matrix[columns[:, None] == columns] = 1.0
        return np.clip(matrix, -1, 1)


def connected(size: int, links: Iterable[Any]) -> list[list[int]]:
    """The parts of ``range(size)`` that remain when the members of each list are joined."""
    label = np.arange(size)
    for link in links:
        if len(joined := np.unique(label[link])) > 1:
            label[np.isin(label, joined)] = joined[0]
    parts: dict[int, list[int]] = {}
    for member, part in enumerate(label.tolist()):
        parts.setdefault(part, []).append(member)
    return list(parts.values())
