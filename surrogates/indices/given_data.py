"""Borgonovo's delta and PAWN, which compare whole distributions, for all outputs at once.

Both slice the samples by one input and compare each slice's outputs with all of them. Margins come
from a jackknife over eight parts of the sample.
"""

from collections.abc import Callable

import numpy as np
import scipy

from appf_uq.samplers.estimates.intervals import margin_of_mean

from .result import RawIndices, Request, is_constant

FEWEST_SAMPLES = 64
_PARTS = 8
_SLICES = 10
_GRID = 128
_SIDES = "left", "right"
_CHUNK_VALUES = 2**18

_Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]


def pawn(request: Request) -> RawIndices:
    """The median over ten slices of the Kolmogorov-Smirnov distance to the whole sample."""
    return _jackknife("pawn", pawn_statistic, request, debias=False)


def delta(request: Request) -> RawIndices:
    """Half the expected area between an output's density and its density given the input."""
    return _jackknife("delta", delta_statistic, request, debias=True)


def pawn_statistic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    samples = len(y)
    order = np.argsort(y.T, axis=1)
    ordered = np.take_along_axis(y.T, order, axis=1)
    # The empirical distribution just below and at each sample; ties share both.
    below, at = (
        np.array([row.searchsorted(row, side) for row in ordered], np.float32) / samples
        for side in _SIDES
    )
    rank = np.arange(samples)
    found = np.zeros((x.shape[1], y.shape[1]))
    for i, column in enumerate(x.T):
        label = _slices(column, _SLICES).astype(np.uint8)
        sizes = np.bincount(label)
        edges = np.cumsum(sizes) - sizes
        by_slice = np.argsort(label[order], axis=1, kind="stable")
        size = np.repeat(sizes, sizes).astype(np.float32)
        own = (rank - np.repeat(edges, sizes)).astype(np.float32) / size
        gaps = np.maximum(
            own + 1 / size - np.take_along_axis(at, by_slice, axis=1),
            np.take_along_axis(below, by_slice, axis=1) - own,
        )
        found[i] = np.median(np.maximum.reduceat(gaps, edges, axis=1), axis=1)
    return found


def delta_statistic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Plischke's estimator with SALib's slices and bandwidths, on binned kernel densities."""
    samples, outputs = y.shape
    slices = min(int(np.ceil(samples ** (2 / (7 + np.tanh((1500 - samples) / 500))))), 48)
    width = np.ptp(y, axis=0)
    position = (y - y.min(axis=0)) / np.where(width > 0, width, 1.0) * (_GRID - 1)
    cell = np.rint(position).astype(np.int64) + _GRID * np.arange(outputs)
    padded = 3 * _GRID // 2
    decay = (-2 * (np.pi * scipy.fft.rfftfreq(padded)) ** 2).astype(np.float32)

    def densities(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.bincount(label)
        member = (label == np.arange(len(sizes))[:, None]) / sizes[:, None]
        variance = member @ position**2 - (member @ position) ** 2
        silverman = (0.75 * sizes) ** -0.4 * sizes / np.maximum(sizes - 1, 1)
        bandwidth = np.maximum(variance * silverman[:, None], 0).astype(np.float32)
        bins = (cell + _GRID * outputs * label[:, None]).ravel()
        counts = np.bincount(bins, minlength=len(sizes) * outputs * _GRID).astype(np.float32)
        spectrum = scipy.fft.rfft(counts.reshape(len(sizes), outputs, _GRID), padded)
        spectrum *= np.exp(bandwidth[..., None] * decay)
        return scipy.fft.irfft(spectrum, padded)[..., :_GRID], sizes.astype(np.float32)

    whole = densities(np.zeros(samples, dtype=np.int64))[0] / np.float32(samples)
    found = np.zeros((x.shape[1], outputs))
    for i, column in enumerate(x.T):
        given, sizes = densities(_slices(column, slices))
        given -= whole * sizes[:, None, None]
        found[i] = np.abs(given).sum(axis=(0, 2)) / (2 * samples)
    return found


def _slices(column: np.ndarray, count: int) -> np.ndarray:
    """Labels of equally full slices. Equal values stay together, so there may be fewer."""
    edges = np.quantile(column, np.arange(1, count) / count)
    label = np.searchsorted(edges, column, "left") + np.searchsorted(edges, column, "right")
    tied = np.isin(column, edges) & (np.bincount(label)[label] > 1)
    label = np.where(tied, label, 2 * np.searchsorted(edges, column, "right"))
    return np.unique(label, return_inverse=True)[1]


def _jackknife(name: str, statistic: _Statistic, request: Request, *, debias: bool) -> RawIndices:
    x = request.inputs.sample(request.samples, rng=request.rng)
    y, good = request.model(x)
    if good.sum() < FEWEST_SAMPLES:
        raise ValueError(f"The model failed on {np.sum(~good):,} of {len(x):,} samples.")
    x, y = (x, y) if good.all() else (x[good], y[good])
    part = np.arange(len(x)) % _PARTS
    values, margins = np.zeros((2, x.shape[1], y.shape[1]))
    constant = is_constant(y[0], np.ptp(y, axis=0) ** 2)
    varying, step = np.flatnonzero(~constant), max(1, _CHUNK_VALUES // len(x))
    for start in range(0, len(varying), step):
        columns = varying[start : start + step]
        chunk = y[:, columns]
        whole = statistic(x, chunk)
        partial = np.array([statistic(x[part != k], chunk[part != k]) for k in range(_PARTS)])
        pseudo = _PARTS * whole - (_PARTS - 1) * partial
        values[:, columns] = np.clip(pseudo.mean(axis=0), 0, 1) if debias else whole
        margins[:, columns] = margin_of_mean(pseudo)
    return RawIndices({name: values}, {name: margins}, constant)
