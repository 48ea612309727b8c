"""How findings are stored: their feeder, tables, facts and assumptions, in one archive."""

from typing import Any

from appf_uq.base.codec import Codec
from appf_uq.base.storage import Arrays
from appf_uq.formats import feeder_schema
from appf_uq.questions.findings import Findings

_CODEC = Codec({})
_PARTS = ("tables", "facts", "assumptions", "versions")


def encode(found: Findings) -> tuple[dict[str, Any], Arrays]:
    header = {name: _CODEC.encode(getattr(found, name)) for name in _PARTS}
    return header | {"feeder": found.feeder and feeder_schema.encode(found.feeder)}, {}


def decode(header: dict[str, Any]) -> dict[str, Any]:
    """The fields of ``Findings``."""
    feeder = header["feeder"] and feeder_schema.decode(header["feeder"])
    return {name: _CODEC.decode(header[name]) for name in _PARTS} | {"feeder": feeder}
