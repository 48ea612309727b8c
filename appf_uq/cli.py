"""The ``appf-uq`` command: picks a sub-command, and turns failures into messages and exit codes.

A sub-command is a module with ``run(args) -> int``, which is imported once its flags have passed.
"""

import argparse
import atexit
import errno
import gc
import io
import json
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from importlib import import_module
from typing import Any

from appf_uq import __version__
from appf_uq.base.files import inputs_read
from appf_uq.base.progress import tell
from appf_uq.commands import BAD_INPUT, FAILED, INTERRUPTED
from appf_uq.commands.flags import by_command
from appf_uq.commands.signals import Signals

_COMMANDS = {
    "run": ("commands.run", "run a study of a feeder, and write its tables and report"),
    "init": ("commands.init", "write a commented study.toml for a feeder"),
    "check": ("commands.check", "describe a feeder or a study file, and list its mistakes"),
    "compare": ("commands.compare", "compare samplers and other methods at equal cost"),
    "hosting": ("commands.hosting", "find how much DER a feeder can host"),
    "connect": ("commands.connect", "judge a request to connect generation or load"),
    "series": ("commands.series", "follow a feeder over time: how long and how often"),
    "plans": ("commands.decisions", "compare plans on the same samples"),
    "outages": ("commands.decisions", "take out each element in turn, and rank them"),
    "choose": ("commands.decisions", "find the cheapest settings that keep the risk under a bound"),
    "flexible": ("commands.decisions", "find a plant's limit at each step, and what it curtails"),
    "feeders": ("commands.decisions", "run a folder of feeders, and rank them"),
    "estimate": ("commands.decisions", "tell the state and its risk from readings, at each time"),
    "export": ("commands.export", "write one sample of a result as an OpenDSS script"),
    "bench": ("bench.command", "measure speed, memory and accuracy"),
}
_RESUMABLE = _COMMANDS.keys() - {"init", "check", "export", "bench"}
_WRONG_PATH = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP)
_EPILOG = """\
first steps:
  appf-uq run                study the bundled feeder
  appf-uq run Master.dss     study your own, with the default uncertainty

exit codes: 0 done, with or without violations; 1 could not finish; 2 bad input;
3 risk over --fail-above, or a request fails with --fail; 130 interrupted"""


def main(argv: Sequence[str] | None = None) -> int:
    if own_process := argv is None:
        # The process is ours. Its imports make many objects and no garbage, yet the collector
        # would scan them over and over, and once more at the exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # OpenBLAS' idle threads would spin beside the kernels, for a tenth of a second each time.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    argv = list(sys.argv[1:] if argv is None else argv)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:  # closed, as by >&-
            setattr(sys, name, io.StringIO())
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    @cache  # said once, by whichever thread comes first
    def interrupted() -> int:
        advice = " Give the same command again to resume." if argv and argv[0] in _RESUMABLE else ""
        return _fail(argv, f"Interrupted.{advice}", INTERRUPTED)

    signals = Signals(own_process, interrupted)
    try:
        with signals, _as_a_command():
            code = _dispatch(argv)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt:
        return interrupted()
    except Exception as error:
        if signals.received:  # An import or the compiler may turn Ctrl-C into an error of its own.
            return interrupted()
        if isinstance(error, BrokenPipeError):  # the reader, such as head, has seen enough
            tell("", stream=sys.stdout)
            return FAILED
        if os.environ.get("APPF_UQ_DEBUG"):
            raise
        return _fail(argv, *_explained(error), getattr(error, "mistakes", ()))


def _dispatch(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="appf-uq",
        description="How likely is a violation on an OpenDSS feeder, where, and what drives it?",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (_, purpose) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        if name != "bench":
            getattr(by_command, name)(command)
            command.add_argument("--json", action="store_true", help="print JSON, not words")
        elif argv[:1] == [name]:  # Its flags depend on --suite.
            import_module("appf_uq.bench.command").add_arguments(command, argv)
    if argv and argv[0].lower().endswith((".dss", ".toml", ".m", ".mat", ".json")):
        raise ValueError(f"Name a command first: appf-uq run {argv[0]}")
    args = parser.parse_args(argv)
    inputs_read.clear()
    if args.version:
        print("appf-uq", __version__)
    elif args.command is None:
        parser.print_help()
    else:
        return import_module(f"appf_uq.{_COMMANDS[args.command][0]}").run(args)
    return 0


def _explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, OSError) and error.strerror:
        advice = {
            errno.ENOSPC: " Free some space and run the same command again.",
            errno.EDQUOT: " Free some space and run the same command again.",
            errno.EACCES: " Choose a place that you may use.",
            errno.EROFS: " Choose a place that you may use.",
        }.get(error.errno or 0, "")
        place = f"{error.filename}: " if error.filename else ""
        if error.errno in _WRONG_PATH:
            return f"{place}{error.strerror}. Check the path.", BAD_INPUT
        return f"{place}{error.strerror}.{advice}", FAILED
    if isinstance(error, ValueError | FileNotFoundError | FileExistsError):
        return str(error), BAD_INPUT
    if isinstance(error, OSError):
        return str(error), FAILED
    if isinstance(error, MemoryError):
        return "Out of memory. Try fewer --threads.", FAILED
    return (
        f"Unexpected {type(error).__name__}: {error}. Please report it; APPF_UQ_DEBUG=1 in the "
        "environment shows where it arose.",
        FAILED,
    )


def _fail(argv: list[str], message: str, code: int, mistakes: Sequence[Any] = ()) -> int:
    tell(f"appf-uq: {message}")
    if "--json" in argv:
        listed = [vars(mistake) for mistake in mistakes]
        failure = {"error": message, "exit_code": code, "mistakes": listed}
        tell(json.dumps(failure, indent=2), stream=sys.stdout)
    tell("", end="", stream=sys.stdout)
    return code


def _as_a_command() -> ExitStack:
    """Warnings and notices become plain lines, until the block ends."""
    undo, logger, handler = ExitStack(), logging.getLogger("appf_uq"), logging.StreamHandler()
    undo.enter_context(warnings.catch_warnings())
    warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
    undo.callback(logger.setLevel, logger.level)
    undo.callback(logger.removeHandler, handler)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    return undo
