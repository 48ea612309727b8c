"""A study and its plan as JSON and plain arrays, from which both can be made again."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq import samplers
from appf_uq.grid.feeder import Feeder
from appf_uq.study import distributions
from appf_uq.study.correlation import ByDistance, Correlation
from appf_uq.study.limits import Limits
from appf_uq.study.plan import Plan
from appf_uq.study.summary import Arrays
from appf_uq.study.uncertainty import Variation

if TYPE_CHECKING:
    from appf_uq.study.study import Study

_PLAIN_SAMPLERS: dict[str, Any] = {
    "srs": samplers.SRS,
    "lhs": samplers.LatinHypercube,
    "sobol": samplers.Sobol,
}


def to_recipe(study: "Study", plan: Plan) -> tuple[str, Arrays]:
    """JSON in which ``{"array": name}`` stands for an entry of the arrays."""
    arrays: Arrays = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            arrays[name := f"a{len(arrays)}"] = value
            return {"array": name}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else list(value)

    # A user's own full solver is code. Any other solves the same equations.
    options = {k: v for k, v in study.options.items() if k != "threads" and not callable(v)}
    options |= {name: getattr(study.flow, name) for name in ("solver", "controls", "tol_pu")}
    recipe = {
        "inputs": {key: _variation_table(each) for key, each in study.variations.items()},
        "correlation": [[*pair, value] for pair, value in study.correlation.items()],
        "limits": asdict(study.limits),
        "start": study.start,
        "options": dict(sorted(options.items())),
        "plan": {
            "samples": plan.samples,
            "sampler": _sampler_table(plan.sampler),
            "rng": plan.seed,
            "precision": plan.precision and asdict(plan.precision),
        },
    }
    return json.dumps(recipe, default=plain), arrays


def from_recipe(feeder: Feeder, text: str, arrays: Arrays) -> tuple["Study", Plan]:
    from appf_uq.study.study import Study

    def restore(table: dict[str, Any]) -> Any:
        return arrays[table["array"]] if isinstance(table.get("array"), str) else table

    recipe = json.loads(text, object_hook=restore)
    study = Study(
        feeder,
        {key: _variation(table) for key, table in recipe["inputs"].items()},
        limits=Limits(**recipe["limits"]),
        correlation={(first, second): value for first, second, value in recipe["correlation"]},
        start=recipe["start"],
        **recipe["options"],
    )
    return study, Plan.of(**recipe["plan"] | {"sampler": _sampler(recipe["plan"]["sampler"])})


def fingerprint(study: "Study", plan: Plan) -> str:
    """Equal for runs that draw the same samples and judge them alike."""
    text, arrays = to_recipe(study, plan)
    digest = hashlib.sha256((study.feeder.script + text).encode(errors="backslashreplace"))
    for array in (*arrays.values(), plan.design(study.inputs).draws(0, 1).x.astype(np.float16)):
        digest.update(array.astype(np.float32).tobytes())
    return digest.hexdigest()


def _variation_table(variation: Variation) -> dict[str, Any]:
    return {
        "patterns": variation.patterns,
        "distribution": distributions.to_table(variation.distribution),
        "each": variation.each,
        "correlation": variation.correlation and vars(variation.correlation),
    }


def _variation(table: Mapping[str, Any]) -> Variation:
    fields = table["correlation"]
    kind: Any = ByDistance if fields and "length_km" in fields else Correlation
    return Variation(
        tuple(table["patterns"]),
        distributions.from_table(table["distribution"]),
        table["each"],
        fields and kind(**fields),
    )


def _sampler_table(sampler: Any) -> dict[str, Any]:
    for name, kind in _PLAIN_SAMPLERS.items():
        if type(sampler) is kind:
            return {"type": name, **asdict(sampler)}
    if type(sampler) is not samplers.ImportanceSampling:
        return {"type": "own", "name": getattr(sampler, "name", type(sampler).__name__)}
    if isinstance(proposal := sampler.proposal, samplers.ShiftMixture):
        fields = ("centres", "shares", "defensive")
        return {"type": "shift", **{name: getattr(proposal, name) for name in fields}}
    laws = {k: distributions.to_table(samplers.as_marginal(law)) for k, law in proposal.items()}
    return {"type": "proposal", "laws": laws}


def _sampler(table: Mapping[str, Any]) -> Any:
    fields = {name: value for name, value in table.items() if name != "type"}
    match table["type"]:
        case "own":
            return _UnstoredSampler(**fields)
        case "shift":
            return samplers.ImportanceSampling(samplers.ShiftMixture(**fields))
        case "proposal":
            laws = {name: distributions.from_table(law) for name, law in fields["laws"].items()}
            return samplers.ImportanceSampling(laws)
    return _PLAIN_SAMPLERS[table["type"]](**fields)


@dataclass(frozen=True)
class _UnstoredSampler:
    name: str

    def design(self, *args: Any, **options: Any) -> Any:
        raise ValueError(
            f"This run used its own sampler, {self.name}, and a file holds no code. "
            "Pass that sampler to result.study.run(...) to draw the samples again."
        )
