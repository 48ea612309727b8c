"""A whole result in one NetCDF file.

The root group is the labelled dataset, for any tool. The group ``state`` holds what this program
needs to reopen it: the feeder with its script, the study's recipe and the summary's sums.
"""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from appf_uq.study import labelled, stored_feeder
from appf_uq.study.checks import Baseline
from appf_uq.study.explanation import Causes, Explanation
from appf_uq.study.files import PathLike, check_format, write_bytes
from appf_uq.study.recipe import from_recipe, to_recipe
from appf_uq.study.result import Result, RunRecord
from appf_uq.study.starts import StartState
from appf_uq.study.summary import Arrays, Summary, part

FORMAT = "appf-uq result"
VERSION = 1
MAX_STATE_BYTES = 2**32
_COMPRESSED_FROM_BYTES = 2**14


def save(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    # Built in memory, because HDF5 does not survive a disk that fills up under it.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update({"format": FORMAT, "version": VERSION, **labelled.attributes(result)})
        file.attrs["versions"] = json.dumps(result.record.versions)
        for name, (dimensions, values, attributes) in labelled.variables(result).items():
            if dimensions == ("node",) and name not in ("node", *labelled.NODE_LABELS):
                attributes = attributes | {"coordinates": " ".join(labelled.NODE_LABELS)}
            _write(file, name, dimensions, values).attrs.update(attributes)
        _write_state(file.create_group("state"), _state(result))
    write_bytes(path, content.getvalue())


def load_result(path: PathLike) -> Result:
    """Reopen what ``Result.save`` wrote, with its feeder and its study."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = ValueError(f"{path} is damaged, or is not an {FORMAT}.")
    try:
        with h5netcdf.File(path, "r") as file:
            check_format(path, file.attrs, FORMAT, VERSION)
            return _result(_read_state(path, file.groups["state"]))
    except (OSError, KeyError, TypeError, IndexError) as error:
        raise damaged from error


def _state(result: Result) -> Arrays:
    study = result.study
    feeder_arrays: Arrays = {}
    recipe, recipe_arrays = to_recipe(study, result._plan)
    header = {
        "feeder": stored_feeder.encode(result.feeder, feeder_arrays),
        "recipe": recipe,
        "record": asdict(result.record),
        "start": {
            "positions": study.start_state.positions.tolist(),
            "words": study.start_state.words,
        },
        "places": study.baseline.places,
        "explanation": _explanation_table(result._explanation),
    }
    groups = {
        "feeder": feeder_arrays,
        "recipe": recipe_arrays,
        "base": study.baseline.values,
        "judged": study.baseline.judged,
        "summary": result._summary.to_arrays(),
    }
    arrays = {f"{group}.{k}": array for group, each in groups.items() for k, array in each.items()}
    return {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}


def _result(state: Arrays) -> Result:
    header = json.loads(state["header"].tobytes())
    feeder = stored_feeder.decode(header["feeder"], part(state, "feeder"))
    study, plan = from_recipe(feeder, header["recipe"], part(state, "recipe"))
    # The sums belong to the base case of that run, whatever a later version would find.
    study.start_state = StartState(
        np.array(header["start"]["positions"], dtype=np.int64), header["start"]["words"]
    )
    study.baseline = Baseline(
        {name: tuple(places) for name, places in header["places"].items()},
        part(state, "base"),
        {name: judged.astype(bool) for name, judged in part(state, "judged").items()},
    )
    summary = Summary.from_arrays(part(state, "summary"))
    explanation = _explanation(header["explanation"])
    return Result(study, plan, RunRecord(**header["record"]), summary, explanation)


def _write(group: Any, name: str, dimensions: tuple[str, ...], values: NDArray[Any]) -> Any:
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    if values.dtype.kind == "U":
        text = [cell.encode(errors="replace").decode() for cell in values.tolist()]
        return group.create_variable(name, dimensions, h5py.string_dtype(), np.array(text, object))
    large = values.nbytes >= _COMPRESSED_FROM_BYTES
    packing = {"compression": "gzip", "compression_opts": 1} if large else {}
    stored = values.astype(np.int8) if values.dtype == bool else values
    variable = group.create_variable(name, dimensions, data=stored, **packing)
    if values.dtype == bool:
        variable.attrs["dtype"] = "bool"
    return variable


def _write_state(group: Any, arrays: Arrays) -> None:
    """All arrays end to end as little-endian bytes, with a table of their names and shapes."""
    arrays = {name: a.astype(a.dtype.newbyteorder("<"), copy=False) for name, a in arrays.items()}
    content = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
    contents = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    _write(group, "arrays", ("byte",), content).attrs["contents"] = json.dumps(contents)


def _read_state(path: PathLike, group: Any) -> Arrays:
    stored = group.variables["arrays"]
    if stored.shape[0] > MAX_STATE_BYTES:
        raise ValueError(f"{path} unpacks to more than the limit of {MAX_STATE_BYTES >> 30} GiB.")
    content, offset, arrays = stored[...], 0, {}
    for name, dtype, shape in json.loads(stored.attrs["contents"]):
        array = np.frombuffer(content, dtype, int(np.prod(shape)), offset)
        arrays[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return arrays


def _explanation_table(explanation: Explanation | None) -> Any:
    def plain(record: Any) -> Any:
        if isinstance(record, pd.DataFrame):
            return record.to_dict("tight")
        if isinstance(record, Explanation | Causes):
            return {name: plain(value) for name, value in vars(record).items()}
        return record.item() if isinstance(record, np.generic) else record

    return plain(explanation)


def _explanation(table: Any) -> Explanation | None:
    def frames(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: pd.DataFrame.from_dict(value, "tight") if isinstance(value, dict) else value
            for name, value in fields.items()
        }

    if table is None:
        return None
    causes = table.pop("causes")
    notes = tuple(table.pop("notes"))
    if causes:
        causes = Causes(**frames({name: causes[name] for name in Causes.__dataclass_fields__}))
    return Explanation(causes, notes=notes, **frames(table))
