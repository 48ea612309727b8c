"""What methods that work from moments need to know of the inputs, found without the model."""

import numpy as np

from ..designs.sobol import Sobol
from ..laws.discretising import discretise
from ..laws.inputs import Inputs
from ..laws.marginals import Marginal, Normal

_TAIL_SCORE = 7.0


def cumulants_of(deviations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The second, third and fourth cumulant of each column of deviations from a mean."""
    squares = deviations * deviations
    second = weights @ squares
    fourth = weights @ (squares * squares) - 3 * second**2
    return np.array([second, weights @ (squares * deviations), fourth])


def shapes(cumulants: np.ndarray) -> np.ndarray:
    """Skewness and excess kurtosis from those three. A constant has none."""
    variance = np.where(cumulants[0] > 0, cumulants[0], np.inf)
    return np.array([cumulants[1] / variance**1.5, cumulants[2] / variance**2])


def marginal_shapes(inputs: Inputs) -> np.ndarray:
    """Rows of each input's skewness and excess kurtosis."""
    return np.array(inputs.by_law(_shape)).T


def _shape(name: str, law: Marginal) -> np.ndarray:
    if isinstance(law, Normal):
        return np.zeros(2)
    measure = discretise(law)
    deviations = measure.nodes - measure.weights @ measure.nodes
    fourth = measure.weights * deviations**4
    if fourth[measure.scores > _TAIL_SCORE].sum() > 0.05 * fourth.sum():
        raise ValueError(
            f"Input {name!r} has tails too heavy for a method that needs its kurtosis. "
            "Truncate its distribution."
        )
    return shapes(cumulants_of(deviations, measure.weights))


def supports(inputs: Inputs) -> np.ndarray:
    """Rows of each input's lowest and highest value."""
    return np.array(inputs.by_law(lambda _, law: law.support())).T


def dependent_parts(inputs: Inputs) -> list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """The columns of each dependent group, their Pearson correlation, and standardised draws.

    Normal inputs need no draws. The joint moments of others have no closed form.
    """
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]] = []
    x = None
    for block in inputs.factor_model.blocks:
        if not block.warp and all(isinstance(inputs.marginals[k], Normal) for k in block.columns):
            parts.append((block.columns, block.correlation(), None))
            continue
        if x is None:
            count = 2**15 if len(inputs) <= 256 else 2**13
            design = Sobol().design(inputs, count, rng=0)
            x = np.vstack([draws.x for draws in design.blocks(0, count)])
        s = x[:, block.columns] - x[:, block.columns].mean(axis=0)
        s /= np.where(s.std(axis=0) > 0, s.std(axis=0), 1.0)
        parts.append((block.columns, s.T @ s / len(s), s))
    return parts
