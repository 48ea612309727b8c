"""A stored surrogate: a NumPy archive whose JSON header has ``kind``, ``record`` and ``model``.

Version 2 writes each law as a table of ``samplers.law_tables``. Version 1 had forms of its own.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from appf_uq.base.storage import Format, Schema
from appf_uq.samplers import Inputs, Marginal
from appf_uq.samplers.laws.discretising import discretise
from appf_uq.samplers.laws.law_tables import from_table, to_table
from appf_uq.samplers.laws.marginals import distinct

from .indices.groups import copulas_from, dependence_tables
from .polynomials.basis import Basis, Variables
from .polynomials.terms import pack, total_degree, unpack
from .training import Record

FORMAT = Format("appf-uq surrogate", 2, "Give a file from Surrogate.save.")
RECORD = Schema(
    Record,
    "outputs unit low high samples failed failed_share rms worst history judged",
    optional="moment_error limits stands_for contradiction data_moments doubt caveat quantity",
)
"""Beside these stand ``groups``, and ``inputs``: its names, laws, law_of and dependence."""
VARIABLES = Schema(Variables, "mean std a b directions bound curves")


def encode_record(record: Record) -> dict[str, Any]:
    laws, law_of = distinct(record.inputs.marginals)
    inputs = {
        "names": record.inputs.names,
        "laws": [_law_table(law) for law in laws],
        "law_of": law_of.tolist(),
        "dependence": dependence_tables(record.inputs),
    }
    return RECORD.encode(record) | {"inputs": inputs, "groups": list(record.groups.items())}


def decode_record(stored: dict[str, Any]) -> Record:
    names, laws = stored["inputs"]["names"], stored["inputs"]["laws"]
    laws = [from_table(_since_version_2(law)) for law in laws]
    marginals = {name: laws[k] for name, k in zip(names, stored["inputs"]["law_of"], strict=True)}
    return RECORD.decode(
        stored,
        inputs=Inputs(marginals, copula=copulas_from(names, stored["inputs"]["dependence"])),
        outputs=tuple(stored["outputs"]),
        groups={key: tuple(columns) for key, columns in stored["groups"]},
    )


def encode_basis(basis: Basis) -> dict[str, Any]:
    kept, own = max(2, *map(total_degree, basis.terms)), basis.variables
    variables = replace(own, a=own.a[:, :kept], b=own.b[:, :kept])
    return {"variables": VARIABLES.encode(variables), "terms": pack(basis.terms)}


def decode_basis(stored: dict[str, Any]) -> Basis:
    return Basis(VARIABLES.decode(stored["variables"]), unpack(stored["terms"]))


def _law_table(law: Marginal) -> Any:
    """A law without a name keeps its bounds, on which its polynomials rest."""
    table = to_table(law)
    if not isinstance(table, dict) or table["type"] != "tabulated":
        return table
    measure = discretise(law)
    values = np.clip(law.from_scores(np.linspace(-8, 8, 8193)), measure.nodes[0], measure.nodes[-1])
    return table | {"values": values, "bounds": np.array(law.support())}


def _since_version_2(law: Any) -> Any:
    match law:
        case {"family": "uniform", "parameters": given}:
            low = given.get("loc", 0.0)
            return {"type": "uniform", "low": low, "high": low + given.get("scale", 1.0)}
        case {"family": family, "parameters": given}:
            return {"type": f"scipy.{family}", **given}
        case {"values": values, "cumulative": _}:
            return {"type": "atoms", **law} if len(values) > 1 else values[0]
    return {"type": "tabulated", **law} if isinstance(law, dict) else law
