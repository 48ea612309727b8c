"""pandapower's JSON files, read as plain data: the modules and classes they name are not loaded."""

import json
from pathlib import Path
from typing import Any

from appf_uq.balanced.pandapower_net import feeder_of_net
from appf_uq.balanced.tables import Net, Table
from appf_uq.base.files import decoded, read_input
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss.errors import FeederError

_SAVE_IT = "Save the net with pandapower.to_json, without an encryption key."


def read_json(path: Path, var_limits: bool | None) -> Feeder:
    entries = _content(_parsed(decoded(read_input(path)), "It"))
    entries = _parsed(entries, "Its net") if isinstance(entries, str) else entries
    if not (isinstance(entries, dict) and _is_table(entries.get("bus"))):
        raise FeederError(f"It is no pandapower net, since it has no table of buses. {_SAVE_IT}")
    tables = {
        name: table
        for name, entry in entries.items()
        if _is_table(entry)
        and not name.startswith(("res_", "_"))
        and len(table := _table(name, entry))
    }
    others = {name: _content(entry) for name, entry in entries.items() if not _is_table(entry)}
    if isinstance(options := others.get("user_pf_options"), dict):
        others["user_pf_options"] = {name: _content(value) for name, value in options.items()}
    return feeder_of_net(Net(tables, others, []), path, var_limits)


def _parsed(text: str, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FeederError(f"{what} is not valid JSON ({error}). {_SAVE_IT}") from None


def _content(entry: Any) -> Any:
    """A value without the wrapping that names its class."""
    if isinstance(entry, dict) and str(entry.get("_class")).startswith("bool"):
        return entry.get("_object") in (True, "true")
    return entry.get("_object", entry) if isinstance(entry, dict) else entry


def _is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _table(name: str, entry: dict[str, Any]) -> Table:
    name = f"net.{name}"
    content: Any = entry.get("_object")
    content = _parsed(content, name) if isinstance(content, str) else content
    try:
        if entry.get("orient") == "columns":
            index = list(next(iter(content.values()), ()))
            rows = [[column[key] for column in content.values()] for key in index]
            index = [int(key) if key.isdecimal() else key for key in index]
            return Table.of(name, index, list(content), rows)
        return Table.of(name, content["index"], content["columns"], content["data"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise FeederError(f"{name} is not a whole table. {_SAVE_IT}") from None
