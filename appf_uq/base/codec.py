"""Nested records as JSON values and arrays, by their written schemas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from appf_uq.base.storage import Schema


@dataclass(frozen=True)
class Converter:
    """In place of a schema, for a kind that has a stored form of its own."""

    kind: Any
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]


class Codec:
    """Records that hold each other, tuples, mappings and tables, as JSON values and arrays."""

    def __init__(self, schemas: Mapping[str, Schema[Any] | Converter]) -> None:
        self._schemas = {**schemas, "DataFrame": _TABLE, "Series": _COLUMN}
        self._names = {schema.kind: name for name, schema in self._schemas.items()}

    def encode(self, value: Any) -> Any:
        for name in filter(None, map(self._names.get, type(value).__mro__)):
            if isinstance(schema := self._schemas[name], Converter):
                return {"record": name, "stored": schema.to_stored(value)}
            fields = schema.encode(value).items()
            return {"record": name, "fields": {key: self.encode(each) for key, each in fields}}
        if isinstance(value, Mapping):
            return {"items": self.encode(list(value.items()))}
        if isinstance(value, tuple | list):
            return [self.encode(each) for each in value]
        if isinstance(value, sparse.csr_array):
            return {"sparse": [value.data, value.indices, value.indptr], "shape": value.shape}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        return {"path": value.name} if isinstance(value, Path) else value

    def decode(self, value: Any) -> Any:
        schemas: Any = self._schemas
        match value:
            case list():
                return tuple(map(self.decode, value))
            case {"record": name, "stored": stored}:
                return schemas[name].from_stored(stored)
            case {"record": name, "fields": fields}:
                return schemas[name].decode({k: self.decode(each) for k, each in fields.items()})
            case {"items": items}:
                return dict(self.decode(items))
            case {"sparse": parts, "shape": shape}:
                return sparse.csr_array(tuple(parts), shape=tuple(shape))
            case {"complex": parts}:
                return complex(*parts)
            case {"path": name}:
                return Path(name)
        return value


def _stored_table(table: pd.DataFrame) -> dict[str, Any]:
    """A table of floats keeps them as one array, which JSON would make many times larger."""
    if not all(kind == np.float64 for kind in table.dtypes):
        return table.to_dict("tight")
    return table.iloc[:0].to_dict("tight") | {
        "index": table.index.tolist(),
        "data": table.to_numpy(),
    }


_TABLE = Converter(pd.DataFrame, _stored_table, partial(pd.DataFrame.from_dict, orient="tight"))
_COLUMN = Converter(
    pd.Series,
    lambda column: _stored_table(column.to_frame()),
    lambda stored: _TABLE.from_stored(stored).iloc[:, 0],
)
