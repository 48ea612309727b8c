"""A setting's value as OpenDSS reads it. It would take "on" and 1 for no, and round a fraction."""

from functools import cache
from typing import Any

from appf_uq.base.arguments import is_number
from appf_uq.opendss import child
from appf_uq.opendss.binding import described

_YES, _NO = ("yes", "y", "true", "t", "on", "1"), ("no", "n", "false", "f", "off", "none", "0")


def takes_whole_numbers(element: str, name: str) -> bool:
    return _type_of(element, name) in ("Integer", "IntegerArray")


def is_yes(setting: str, value: Any) -> bool:
    if (word := str(value).lower().removesuffix(".0")) not in _YES + _NO:
        raise ValueError(f"{setting} is yes or no, not {value!r}.")
    return word in _YES


def written(element: str, name: str, value: Any) -> str:
    setting = f"{element}:{name}"
    if isinstance(value, list | tuple):
        return f"[{' '.join(written(element, name, each) for each in value)}]"
    if _type_of(element, name) in ("Boolean", "Enabled"):
        return "yes" if is_yes(setting, value) else "no"
    if not takes_whole_numbers(element, name):
        return str(value)
    if str(value).lower() in _YES + _NO:  # such as a capacitor's state
        return str(int(is_yes(setting, value)))
    if is_number(value) and value != int(value):
        raise ValueError(f"{setting} is a whole number, not {value!r}.")
    return str(value)


def _type_of(element: str, name: str) -> str:
    return _known_types().get((element.partition(".")[0], name), "")


@cache
def _known_types() -> dict[tuple[str, str], str]:
    return child.call(__name__, "types")


def types() -> dict[tuple[str, str], str]:
    return {
        (kind["name"].lower(), entry["name"].lower()): entry["type"]
        for kind in described()["classes"]
        for entry in kind["properties"]
    }
