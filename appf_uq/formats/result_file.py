"""A whole result in one NetCDF file.

The root group is the labelled dataset, for any tool. The group ``state`` holds what this program
needs to reopen it: the feeder with its script, the run's definition and the summary's sums.

Version 2 adds fields to the feeder and to the limits, and the causes of the violations. It judges
pairs of nodes on four-wire circuits and grounded deltas. A result of version 1 keeps the places
that it was judged at.
"""

import io
import json
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.base.files import PathLike, refuse_existing, write_bytes
from appf_uq.base.storage import (
    Arrays,
    Format,
    Schema,
    StoredFileError,
    part,
    prefixed,
)
from appf_uq.formats import dataset, study_state
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.causes.causes import SCHEMAS, Causes
from appf_uq.questions.causes.explanation import ExplainedRun, Explanation
from appf_uq.questions.causes.violation_causes import ViolationCauses
from appf_uq.questions.risk.run import Run, RunRecord
from appf_uq.questions.risk.summary import Summary

FORMAT = Format("appf-uq result", 2)
RECORD = Schema(
    RunRecord, "sampler replicates max_weight seconds precise versions", optional="learnt"
)
_CAUSES, _VIOLATIONS = SCHEMAS["Causes"], SCHEMAS["ViolationCauses"]
_EXPLANATION = Schema(Explanation, "causes start_dependence notes der_effect")
_SCHEMAS: dict[type, Schema[Any]] = {
    Explanation: _EXPLANATION,
    Causes: _CAUSES,
    ViolationCauses: _VIOLATIONS,
}
MAX_STATE_BYTES = 2**32
_COMPRESSED_FROM_BYTES = 2**14
_STATE_CHUNK_BYTES = 2**18
_PACKING = {"compression": "gzip", "compression_opts": 1}


def save(result: ExplainedRun, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one NetCDF file that :func:`load_result` reopens whole."""
    refuse_existing(path, overwrite)
    # Built in memory, because HDF5 does not survive a disk that fills up under it.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(FORMAT.header | dataset.attributes(result))
        file.attrs["versions"] = json.dumps(result.record.versions)
        for name, (dimensions, values, attributes) in dataset.variables(result).items():
            if dimensions == ("node",) and name not in ("node", *dataset.NODE_LABELS):
                attributes = attributes | {"coordinates": " ".join(dataset.NODE_LABELS)}
            _write(file, name, dimensions, values).attrs.update(attributes)
        _write_state(file.create_group("state"), _state(result))
    write_bytes(path, content.getbuffer())


def load(path: PathLike, kind: type[FeederModel]) -> tuple[Run, Explanation | None]:
    """The run, whose study is of this ``kind``, and its explanation if that was known."""
    with FORMAT.reading(path), h5netcdf.File(path, "r") as file:
        FORMAT.check(path, file.attrs)
        state = _read_state(path, file.groups["state"])
        study, plan, header = study_state.decode(kind, state)
        summary = Summary.from_arrays(part(state, "summary"))
        run = Run(study, plan, RECORD.decode(header["record"]), summary)
        return run, header["explanation"] and _explanation(header["explanation"])


def _state(result: ExplainedRun) -> Arrays:
    more = {
        "record": RECORD.encode(result.record),
        "explanation": _plain(result.known_explanation),
    }
    state = study_state.encode(result.study, result.plan, more)
    return state | prefixed("summary", result.summary.to_arrays())


def _plain(record: Any) -> Any:
    if schema := _SCHEMAS.get(type(record)):
        return {name: _plain(value) for name, value in schema.encode(record).items()}
    return record.to_dict("tight") if isinstance(record, pd.DataFrame) else record


def _explanation(stored: dict[str, Any]) -> Explanation:
    def frames(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: pd.DataFrame.from_dict(value, "tight") if isinstance(value, dict) else value
            for name, value in fields.items()
        }

    causes, notes = stored.pop("causes"), tuple(stored["notes"])
    if causes:
        violations = causes.pop("violations", None)
        violations = violations and _VIOLATIONS.decode(frames(violations))
        causes = _CAUSES.decode(frames(causes), violations=violations)
    return _EXPLANATION.decode(frames(stored), causes=causes, notes=notes)


def _write(group: Any, name: str, dimensions: tuple[str, ...], values: NDArray[Any]) -> Any:
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    if values.dtype.kind == "U":
        text = [cell.encode(errors="replace").decode() for cell in values.tolist()]
        return group.create_variable(name, dimensions, h5py.string_dtype(), np.array(text, object))
    packing = _PACKING if values.nbytes >= _COMPRESSED_FROM_BYTES else {}
    stored = values.astype(np.int8) if values.dtype == bool else values
    variable = group.create_variable(name, dimensions, data=stored, **packing)
    if values.dtype == bool:
        variable.attrs["dtype"] = "bool"
    return variable


def _write_state(group: Any, arrays: Arrays) -> None:
    """All arrays end to end as little-endian bytes, with a table of their names and shapes."""
    arrays = {name: a.astype(a.dtype.newbyteorder("<"), copy=False) for name, a in arrays.items()}
    group.dimensions["byte"] = size = sum(array.nbytes for array in arrays.values())
    chunks = (min(size, _STATE_CHUNK_BYTES),)
    stored = group.create_variable("arrays", ("byte",), np.uint8, chunks=chunks, **_PACKING)
    offset = 0
    for array in filter(np.size, arrays.values()):
        stored[offset : offset + array.nbytes] = np.ravel(array).view(np.uint8)
        offset += array.nbytes
    contents = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    stored.attrs["contents"] = json.dumps(contents)


def _read_state(path: PathLike, group: Any) -> Arrays:
    stored = group.variables["arrays"]
    if stored.shape[0] > MAX_STATE_BYTES:
        raise StoredFileError(
            f"{path} unpacks to more than the limit of {MAX_STATE_BYTES >> 30} GiB."
        )
    content, offset, arrays = stored[...], 0, {}
    for name, dtype, shape in json.loads(stored.attrs["contents"]):
        array = np.frombuffer(content, dtype, int(np.prod(shape)), offset)
        arrays[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return arrays
