"""Samplers as tables of plain values, for files and fingerprints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from appf_uq.base.storage import Schema

from ..laws.law_tables import from_table, to_table
from ..laws.marginals import as_marginal
from .importance import ImportanceSampling
from .latin import LatinHypercube
from .shift_mixture import ShiftMixture
from .sobol import Sobol
from .srs import SRS
from .supercube import LatinSupercube

_SHIFT_MIXTURE = Schema(ShiftMixture, "centres shares defensive")
_SAMPLERS: dict[str, Schema[Any]] = {
    "srs": Schema(SRS, ""),
    "lhs": Schema(LatinHypercube, "replicates stratify"),
    "sobol": Schema(Sobol, "replicates"),
    "lss": Schema(LatinSupercube, "replicates"),
}


def sampler_table(sampler: Any) -> dict[str, Any]:
    for name, schema in _SAMPLERS.items():
        if type(sampler) is schema.kind:
            return {"type": name, **schema.encode(sampler)}
    if type(sampler) is not ImportanceSampling:
        return {"type": "own", "name": getattr(sampler, "name", type(sampler).__name__)}
    if isinstance(proposal := sampler.proposal, ShiftMixture):
        return {"type": "shift", **_SHIFT_MIXTURE.encode(proposal)}
    laws = {name: to_table(as_marginal(law)) for name, law in proposal.items()}
    return {"type": "proposal", "laws": laws}


def sampler_of(table: Mapping[str, Any]) -> Any:
    match table["type"]:
        case "own":
            return _UnstoredSampler(table["name"])
        case "shift":
            return ImportanceSampling(_SHIFT_MIXTURE.decode(table))
        case "proposal":
            laws = {name: from_table(law) for name, law in table["laws"].items()}
            return ImportanceSampling(laws)
    return _SAMPLERS[table["type"]].decode(table)


@dataclass(frozen=True)
class _UnstoredSampler:
    name: str

    def design(self, *args: Any, **options: Any) -> Any:
        raise ValueError(
            f"This run used its own sampler, {self.name}, and a file holds no code. "
            "Pass that sampler to result.study.run(...) to draw the samples again."
        )
