"""From the text of a flag to its value."""

import argparse
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any


def count(text: str) -> int:
    """A whole number, also as 1e6 or 100,000."""
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    try:
        number = float(plain)
    except ValueError:
        number = math.nan
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    if number > 2**53:
        raise argparse.ArgumentTypeError(f"{text!r} is too large")
    return int(number)


def share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%") from None


def probability(text: str) -> float:
    if not 0 <= (value := share(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.05")
    return value


def names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def place(text: str) -> Path:
    """A leading ~ is a home folder if there is such a one, and else part of the name."""
    return Path(os.path.expanduser(text))


def output(text: str) -> float | str:
    try:
        return share(text)
    except argparse.ArgumentTypeError:
        return text


def load_range(text: str) -> tuple[float, float]:
    ends = [share(end.strip()) for end in re.split("[,:]", text)]
    if len(ends) > 2 or not 0 <= ends[0] <= ends[-1] < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a level or a range such as 0.3,1")
    return ends[0], ends[-1]


def scenario_step(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(?:(\d{1,9})[:,])?(\d{1,9})", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a scenario and a step, such as 0:4312")
    return int(found[1] or 0), int(found[2])


def named_plan(text: str) -> tuple[str, list[str], dict[str, Any]]:
    """Its name, its commands and its settings."""
    name, _, commands = text.partition(":")
    if not (name.strip() and commands.strip()):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like 'banks: edit capacitor.c1 kvar=900'"
        )
    others, settings = [], {}
    for part in filter(None, map(str.strip, commands.split(";"))):
        if found := re.fullmatch(r"([^\s=]+\.[^\s=]+:[^\s=]+)\s*=\s*(.+)", part):
            settings[found[1]] = _choice(found[2])
        else:
            others.append(part)
    return name.strip(), others, settings


def setting(text: str) -> tuple[str, tuple[Any, ...] | list[Any]]:
    name, _, given = text.partition("=")
    if not given.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not like regcontrol.reg1:vreg=118:126")
    values = [_choice(part.strip()) for part in re.split("[,:]", given)]
    return name.strip(), tuple(values) if ":" in given else values


def _choice(text: str) -> Any:
    with suppress(ValueError):
        return int(text) if text.isdecimal() else float(text)
    return {"none": None, "off": None, "false": False, "true": True}.get(text.lower(), text)
