"""``appf-uq bench``. A suite is a module whose ``run`` prints tables. Its keywords are flags."""

import argparse
import inspect
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

SUITES = (
    "solvers",
    "paper",
    "scaling",
    "machine",
    "power-grid-model",
    "lightsim2grid",
    "sampling",
    "rare-events",
    "surrogates",
    "hosting",
    "planning",
    "series",
    "plans",
    "readings",
    "study",
    "commands",
    "versions",
)
_NEVER_ZERO = ("samples", "checked", "seeds", "errors", "keys", "size", "steps", "scenarios")


def _suite(name: str) -> Callable[..., None]:
    return import_module(f"appf_uq.bench.{name.replace('-', '_')}").run


def add_arguments(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    chooser = argparse.ArgumentParser(prog=parser.prog, add_help=False, allow_abbrev=False)
    for each in (chooser, parser):
        each.add_argument(
            "--suite",
            choices=SUITES,
            default=SUITES[0],
            type=str.lower,
            help="what to measure; each has its own flags (default: %(default)s)",
        )
    measure = _suite(chooser.parse_known_args(argv)[0].suite)
    parser.description = inspect.getdoc(measure)
    for name, parameter in inspect.signature(measure).parameters.items():
        default, flag = parameter.default, f"--{name.replace('_', '-')}"
        if name == "feeder":
            parser.add_argument(name, nargs="?", help="an OpenDSS file (default: the bundled one)")
        elif isinstance(default, bool):
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=default)
        elif isinstance(default, tuple):
            shown = f"default: {' '.join(map(str, default))}"
            parser.add_argument(
                flag, nargs="+", type=_kind(default[0]), default=default, help=shown
            )
        elif default is None:
            parser.add_argument(flag, nargs="+", type=_bounds, metavar="LOW:HIGH")
        else:
            parser.add_argument(
                flag, type=_kind(default), default=default, help="default: %(default)s"
            )


def _kind(example: Any) -> Callable[[str], Any]:
    if isinstance(example, Path):
        return Path
    if isinstance(example, str):
        return str.lower

    def non_negative_number(text: str) -> Any:
        value = type(example)(text)
        if not 0 <= value <= 1e9:
            raise ValueError(text)
        return value

    return non_negative_number


def _bounds(text: str) -> tuple[float | None, ...]:
    low, high = text.split(":")
    return tuple(float(end) if end else None for end in (low, high))


def run(args: argparse.Namespace) -> int:
    for name in _NEVER_ZERO:
        if (value := getattr(args, name, None)) == 0 or (isinstance(value, list) and 0 in value):
            raise ValueError(f"--{name} must be more than 0.")
    measure = _suite(args.suite)
    with threadpool_limits(1):  # Only the threads that a suite asks for.
        measure(**{name: getattr(args, name) for name in inspect.signature(measure).parameters})
    return 0
