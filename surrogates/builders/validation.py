"""Fresh samples for measuring a surrogate's error, placed where the error is likely to be.

Most of a polynomial's squared error lies in a few samples at the edge of the inputs' range, which
a small random set misses. So a larger pool is drawn, with the tails, and the model runs on a part
of it that favours such samples. Weights undo both favours.
"""

from functools import cache, partial

import numpy as np

from appf_uq.samplers.models import Model, evaluate

from ..indices.groups import dependent_blocks
from ..model_runs import report_failures, row_blocks
from ..polynomials.basis import Basis
from ..polynomials.terms import Term, pack, total_degree
from ..tails import MODEL_REACH
from ..training import Errors, Training

_ENOUGH_FOR_A_SPREAD = 64
_POOL_FACTOR = 16
_POOL_VALUES = 2**22


def validate(
    training: Training,
    model: Model,
    fit: Model,
    scores: Model,
    needs: np.ndarray,
    samples: int,
    rng: np.random.Generator,
) -> Errors:
    """The errors of ``fit``. Its ``scores`` are high where those may be large.

    ``needs`` says how much each input's tails matter.
    """
    drawn = min(_POOL_FACTOR * samples, max(_POOL_VALUES // len(needs), 4 * samples))
    samples = max(samples, training.least_validation)
    pool, weights = training.draw(
        max(drawn, min(3 * samples, _POOL_VALUES // len(needs)), samples), rng, needs
    )
    favour = weights * scores(pool)
    rows, factors = pick(1 + favour / max(favour.mean(), 1e-300), samples, rng)
    weights, errors = weights[rows] * factors * samples / len(pool), Errors()
    for block in row_blocks(samples, 4096):
        x = pool[rows[block]]
        y = evaluate(model, x)
        if (good := training.admit(x, y, weights[block], fitted=False)).any():
            errors.add(fit(x[good]) - y[good], weights[block][good], y[good])
    if not errors.count:
        report_failures(samples, samples, "")
    return errors


def validate_expansion(
    training: Training,
    model: Model,
    basis: Basis,
    matrix: np.ndarray,
    samples: int,
    rng: np.random.Generator,
) -> Errors:
    scores, needs = partial(remoteness, basis), tail_needs(training, basis)
    errors = validate(training, model, lambda x: basis(x) @ matrix, scores, needs, samples, rng)
    is_orthonormal = not (basis.variables.directions.size or dependent_blocks(training.inputs))
    if is_orthonormal and errors.count >= _ENOUGH_FOR_A_SPREAD:
        # A spread far above the samples' own lies where none fell, and all of the excess is error.
        errors.least = np.linalg.norm(matrix[1:], axis=0) - 2 * errors.spread
    return errors


def unseen_variance(training: Training, basis: Basis, matrix: np.ndarray) -> np.ndarray:
    """How much of each output's variance the curved terms put past the reach of any run.

    The moments of dependent inputs' terms come from samples, and so have no such part.
    """
    families, step = training.families, 2 * MODEL_REACH / 1024
    scores = np.arange(step / 2 - MODEL_REACH, MODEL_REACH, step)
    weights = step * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    unbounded = {i for i in np.flatnonzero(training.tailed()) if families[i].points is None}
    unbounded = unbounded.difference(
        dict(basis.variables.curves), *dependent_blocks(training.inputs)
    )
    series: dict[tuple[int, Term], dict[int, int]] = {}
    for row, term in enumerate(basis.terms):
        for k, (i, degree) in enumerate(term):
            if degree > 1 and i in unbounded:
                series.setdefault((i, term[:k] + term[k + 1 :]), {})[degree] = row
    quantiles = cache(lambda law: law.from_scores(scores))
    unseen = np.zeros(matrix.shape[1])
    for (i, _), rows in series.items():
        values = families[i].values(quantiles(training.inputs.marginals[i]), max(rows))[:, [*rows]]
        beyond, part = np.eye(len(rows)) - values.T * weights @ values, matrix[[*rows.values()]]
        unseen += np.einsum("ij,ij->j", part, beyond @ part)
    return np.maximum(unseen, 0)


def tail_needs(training: Training, basis: Basis) -> np.ndarray:
    """An input's tails matter more with its degree, and if they are long."""
    variable, degree = np.moveaxis(pack(basis.terms), 2, 0)
    highest = np.zeros(len(basis.variables.a))
    np.maximum.at(highest, variable, degree)
    return 0.1 + highest[: basis.variables.inputs] ** 2 + 9 * training.tailed(long=True)


def remoteness(basis: Basis, x: np.ndarray) -> np.ndarray:
    """How large the curved terms are at each sample, and so probably the missing ones. Mean 1."""
    curved = tuple(term for term in basis.terms if total_degree(term) > 1)
    terms = Basis(basis.variables, curved or basis.terms)
    width = len(terms) + x.shape[1]
    sizes = np.concatenate([np.sum(terms(x[r]) ** 2, axis=1) for r in row_blocks(len(x), width)])
    return sizes**2 / max(np.mean(sizes**2), 1e-300)


def pick(scores: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """``count`` distinct rows, each as likely as its score allows, and their weights."""
    chance = np.zeros(len(scores))
    while not (certain := chance >= 1).all():
        chance = np.where(certain, 1.0, scores * (count - certain.sum()) / scores[~certain].sum())
        if chance.max() <= 1:
            break
    chance = np.minimum(chance, 1.0)
    # Evenly spaced marks along the rows in order of score cover every level of it.
    order = np.argsort(scores)
    marks = np.searchsorted(np.cumsum(chance[order]), rng.random() + np.arange(count))
    rows = order[np.minimum(marks, len(scores) - 1)]
    return rows, 1 / chance[rows]
