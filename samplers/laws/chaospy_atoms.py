"""The values of chaospy's discrete laws, whose own ``ppf`` smears each over a unit interval."""

from typing import Any

import numpy as np

_ARITHMETIC: dict[str, Any] = {"Add": np.add, "Multiply": np.multiply, "Negative": lambda x, _: -x}


def chaospy_atoms(law: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Its values and their cumulative probabilities, or None if nothing in it is discrete."""
    if not hasattr(law, "interpret_as_integer") or len(law) != 1:
        return None
    if law.interpret_as_integer:
        values = np.arange(np.ceil(law.lower.item()), np.floor(law.upper.item()) + 1)
        weights = np.diff(law.fwd(values + 0.5), prepend=0.0)
    else:
        parts = list(getattr(law, "_parameters", {}).values())
        found = [chaospy_atoms(part) for part in [*parts, getattr(law, "_dist", None)]]
        if not (discrete := [atoms for atoms in found if atoms]):
            return None
        numbers = [part for part in parts if isinstance(part, np.ndarray) and part.size == 1]
        operation = _ARITHMETIC.get(type(law).__name__)
        if operation is None or len(numbers) != 1:
            raise ValueError(
                f"chaospy treats {law} as continuous, although it is built on a discrete law; "
                "use Truncated(law, low, high), Mixture(values, weights) or scipy.stats"
            )
        values = operation(discrete[0][0], numbers[0].item())
        weights = np.diff(discrete[0][1], prepend=0.0)
    values, which = np.unique(values[weights > 0], return_inverse=True)
    cumulative = np.bincount(which, weights[weights > 0]).cumsum()
    return values + 0.0, cumulative / cumulative[-1]  # no -0
