"""A feeder as JSON values and plain arrays.

Its script alone would not do: read again, added DER would settle the controls differently and
change the order of the inputs. A field that the grid's records gain later needs a default.
"""

from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from appf_uq.grid import controls, der, devices, feeder, laws
from appf_uq.study.summary import Arrays

_RECORDS: dict[str, Any] = {
    name: record
    for module in (controls, der, devices, feeder, laws)
    for name, record in vars(module).items()
    if is_dataclass(record)
}


def encode(value: Any, arrays: Arrays) -> Any:
    """JSON values. Arrays go into ``arrays``, and leave their names."""
    if isinstance(value, np.generic):
        value = value.item()
    if is_dataclass(value):
        content = {each.name: encode(getattr(value, each.name), arrays) for each in fields(value)}
        return {"record": type(value).__name__, "fields": content}
    if isinstance(value, np.ndarray):
        arrays[name := f"a{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, sparse.csr_array):
        parts = encode((value.data, value.indices, value.indptr), arrays)
        return {"sparse": parts, "shape": encode(value.shape, arrays)}
    if isinstance(value, tuple):
        return [encode(each, arrays) for each in value]
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    return {"path": value.name} if isinstance(value, Path) else value


def decode(value: Any, arrays: Arrays) -> Any:
    match value:
        case list():
            return tuple(decode(each, arrays) for each in value)
        case {"record": name, "fields": content}:
            return _RECORDS[name](**{key: decode(each, arrays) for key, each in content.items()})
        case {"array": name}:
            return arrays[name]
        case {"sparse": parts, "shape": shape}:
            return sparse.csr_array(decode(parts, arrays), shape=tuple(shape))
        case {"complex": parts}:
            return complex(*parts)
        case {"path": name}:
            return Path(name)
    return value
