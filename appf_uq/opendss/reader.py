"""From an OpenDSS script to a Feeder, in a process that OpenDSS may crash."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cache
from importlib import import_module, resources
from pathlib import Path
from typing import TYPE_CHECKING

from appf_uq.grid.script_syntax import with_shapes, without_base_case
from appf_uq.opendss import child
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.scripts import files

if TYPE_CHECKING:
    from appf_uq.grid.feeder import Feeder

_EXTRACTION = "appf_uq.opendss.reading.extraction"


def read(path: str | os.PathLike[str], *, commands: Iterable[str] = ()) -> Feeder:
    """Read an OpenDSS circuit, run ``commands`` on it, and solve its base case.

    Statements that would show, write or run anything are skipped, and listed in ``feeder.notes``.
    Raises FeederError, a ValueError, unless the result reproduces OpenDSS to 1e-6 pu.
    """
    return _read(files.find(Path.cwd(), os.path.expanduser(path)), commands)


def read_script(text: str, *, commands: Iterable[str] = ()) -> Feeder:
    """Like :func:`read`, for a circuit given as text, such as ``feeder.script``."""
    return _read(text, commands)


def read_changed(feeder: Feeder, commands: Iterable[str]) -> Feeder:
    """A feeder's script with more commands, as if they had stood in its files.

    So its base case is not solved before them, and an island that they supply has no ties left.
    A command that edits what does not exist is refused.
    """
    script = with_shapes(without_base_case(feeder.snapshot_script), feeder.shape_texts)
    return _read(script, commands, refuses_missing=True)


@cache
def example_feeder() -> Feeder:
    """A synthetic 12.47 kV feeder with a regulator, a switched capacitor and rooftop PV."""
    text = resources.files(__package__).joinpath("example.dss").read_text("utf-8")
    return import_module(_EXTRACTION).extract(text, (), probed=False)


def _read(source: Path | str, commands: Iterable[str], *, refuses_missing: bool = False) -> Feeder:
    commands = (commands,) if isinstance(commands, str) else tuple(commands)
    try:
        return child.call(_EXTRACTION, "extract", source, commands, refuses_missing)
    except child.CrashError:
        raise FeederError(_cause_of_crash(source, commands)) from None


def _cause_of_crash(source: Path | str, commands: tuple[str, ...]) -> str:
    """Search for the first statement with which the circuit cannot be solved and cleared."""
    name = source.name if isinstance(source, Path) else "script"
    survived, fatal, following = -1, None, None
    while fatal is None or fatal > survived + 1:
        count = 8 * (survived + 1) if fatal is None else (survived + fatal) // 2
        try:
            following = child.call(_EXTRACTION, "try_beginning", source, commands, count)
            survived = count
        except child.CrashError:
            fatal = count
        if following is None:
            return (
                f"{name}: The process that reads it crashed, and no one statement is the cause. "
                "Check that there is memory enough, and that OpenDSS itself can solve the circuit."
            )
    assert following is not None
    return (
        f"{following[0]}: OpenDSS crashes on {following[1][:120]!r}, or on solving the circuit "
        "with it. Check that each count, such as nconds, npts, phases or windings, is given before "
        "its values and fits them, and that the elements it names exist and are enabled."
    )
