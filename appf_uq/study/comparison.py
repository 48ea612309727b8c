"""Sampling strategies compared on one output of a study."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from appf_uq.engine.solution import Solution
from appf_uq.grid.targets import nearest_hint
from appf_uq.samplers import Comparison, Sampler, compare_samplers
from appf_uq.study.limits import Limits
from appf_uq.study.rare_events import user_values

if TYPE_CHECKING:
    from appf_uq.study.study import Study

_EXTREMES = {"lowest": 0, "highest": 1}
_TOTALS = ("loss_kw", "head_kw", "head_kvar", "curtailed_kw")


def compare(
    study: "Study",
    output: str | Callable[[Solution], Any] = "lowest",
    *,
    samplers: Iterable[str | Sampler] | Mapping[str, str | Sampler] | None = None,
    samples: int | Iterable[int] = (256, 1024, 4096),
    repeats: int = 20,
    level: float | None = None,
    threshold: float | None = None,
    rng: Any = None,
) -> Comparison:
    """Each sampler's error in a mean, a standard deviation, a quantile and a tail probability.

    ``output`` is the ``"lowest"`` or ``"highest"`` voltage, a node's name, a total such as
    ``"loss_kw"``, or a function from a ``Solution`` to one number per sample. ``level`` is that of
    the quantile: by default 0.01 for the lowest voltage and for a node, else 0.99. The other
    options are those of ``samplers.compare_samplers``.
    """
    label, outputs, read, usual_level = _output(study, output)
    flow = study.power_flow(outputs=outputs)

    def model(x: NDArray[np.float64]) -> NDArray[np.float64]:
        solution = flow.solve(study.columns(x))
        return np.where(solution.converged[:, None], user_values(read, solution), np.nan)

    return compare_samplers(
        model,
        study.inputs,
        samplers=samplers,
        samples=samples,
        repeats=repeats,
        level=usual_level if level is None else level,
        threshold=threshold,
        output=label,
        rng=rng,
    )


def _output(
    study: "Study", output: Any
) -> tuple[str, tuple[str, ...], Callable[[Solution], Any], float]:
    """A label, the attributes of a Solution that are read, how, and the level of interest."""
    if callable(output):
        return getattr(output, "__name__", "output").replace("<lambda>", "output"), (), output, 0.99
    name = str(output).strip().lower()
    if name in _TOTALS:
        return name, (name,), lambda solution: getattr(solution, name), 0.99
    if name in study.nodes:
        column = study.nodes.index(name)
        return f"Voltage at {name}, pu", (), lambda solution: solution.magnitude_pu[:, column], 0.01
    if name not in _EXTREMES:
        hint = nearest_hint(name, [*_EXTREMES, *_TOTALS, *study.nodes])
        known = ", ".join([*_EXTREMES, *_TOTALS])
        raise ValueError(f"The output {output!r} is not a node or one of {known}.{hint}")
    checks = study.baseline.checks(Limits(high_pu=None, loading_pu=None, unbalance_pu=None))
    if not checks:
        raise ValueError(f"The study watches no phase node, so it has no {name} voltage.")
    extreme, level = (np.max, 0.99) if _EXTREMES[name] else (np.min, 0.01)

    def read(solution: Solution) -> Any:
        parts = [extreme(getattr(solution, c.output)[:, c.columns], axis=1) for c in checks]
        return extreme(parts, axis=0)

    return f"{name.capitalize()} voltage, pu", tuple(c.output for c in checks), read, level
