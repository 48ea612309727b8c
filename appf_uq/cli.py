"""The ``appf-uq`` command: picks a sub-command, and turns failures into messages and exit codes.

A sub-command is a module with ``add_arguments(parser)`` and ``run(args) -> int``. Only the chosen
one is imported.
"""

import argparse
import atexit
import errno
import gc
import io
import json
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import Any

from appf_uq.commands import BAD_INPUT, FAILED, INTERRUPTED

_COMMANDS = {
    "run": ("commands.run", "run a study of a feeder, and write its tables and report"),
    "init": ("commands.init", "write a commented study.toml for a feeder"),
    "check": ("commands.check", "describe a feeder or a study file, and list its mistakes"),
    "compare": ("commands.compare", "compare sampling strategies at equal cost"),
    "hosting": ("commands.hosting", "find how much DER a feeder can host"),
    "export": ("commands.export", "write one sample of a result as an OpenDSS script"),
    "bench": ("bench.command", "measure speed, memory and accuracy"),
}
_EPILOG = """\
first steps:
  appf-uq run                study the bundled feeder
  appf-uq run Master.dss     study your own, with the default uncertainty

exit codes: 0 done, with or without violations; 1 could not finish; 2 bad input;
3 risk over --fail-above; 130 interrupted"""


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is ours. Its imports make many objects and no garbage, yet the collector
        # would scan them over and over, and once more at the exit.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _as_a_command():
            code = _dispatch(argv)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt as error:
        return _fail(argv, f"Interrupted. {error}".strip(), INTERRUPTED)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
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
    for name, (module_name, purpose) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        if argv[:1] == [name]:
            module = import_module(f"appf_uq.{module_name}")
            if name == "bench":  # its flags depend on --suite
                module.add_arguments(command, argv)
            else:
                module.add_arguments(command)
                command.add_argument("--json", action="store_true", help="print JSON, not words")
            command.set_defaults(perform=module.run)
    if argv and argv[0].lower().endswith((".dss", ".toml")):
        raise ValueError(f"Name a command first: appf-uq run {argv[0]}")
    args = parser.parse_args(argv)
    if args.version:
        print("appf-uq", import_module("importlib.metadata").version("appf-uq"))
    elif args.command is None:
        parser.print_help()
    else:
        return args.perform(args)
    return 0


def _explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, OSError) and error.strerror:
        advice = {
            errno.ENOSPC: " Free some space and run the same command again.",
            errno.EACCES: " Choose a place that you may use.",
            errno.EROFS: " Choose a place that you may use.",
        }.get(error.errno or 0, "")
        place = f"{error.filename}: " if error.filename else ""
        missing = isinstance(error, FileNotFoundError)
        return f"{place}{error.strerror}.{advice}", BAD_INPUT if missing else FAILED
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
    print(f"appf-uq: {message}", file=sys.stderr)
    if "--json" in argv:
        listed = [vars(mistake) for mistake in mistakes]
        print(json.dumps({"error": message, "exit_code": code, "mistakes": listed}, indent=2))
    return code


def _as_a_command() -> ExitStack:
    """Warnings and notices become plain lines, until the block ends."""
    undo, logger, handler = ExitStack(), logging.getLogger("appf_uq"), logging.StreamHandler()
    undo.enter_context(warnings.catch_warnings())
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    undo.callback(logger.setLevel, logger.level)
    undo.callback(logger.removeHandler, handler)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    if threading.current_thread() is threading.main_thread():
        # A batch system's polite kill then saves the checkpoint, as Ctrl-C does.
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        undo.callback(signal.signal, signal.SIGTERM, earlier)
    return undo
