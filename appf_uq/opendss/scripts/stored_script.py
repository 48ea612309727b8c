"""A script from a stored result gets the same screening as one that is read from a file."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from appf_uq.base.doubts import Doubt
from appf_uq.base.files import inputs_read
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.script_syntax import quoted, with_shapes
from appf_uq.opendss import child
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.scripts import files
from appf_uq.opendss.scripts.loader import Loader

_SOURCE = "the stored script"
_ADDED_TO = "New Circuit.added"
"""The script of a balanced case builds only the added DER, which need some circuit."""


def screened(feeder: Feeder) -> Feeder:
    """The feeder with a script that can only build and solve its circuit.

    That takes as long as reading the circuit, so it waits until OpenDSS is to see the script.
    """
    if feeder.is_screened:
        return feeder
    if "screened" not in vars(feeder):
        opening = [_ADDED_TO] * feeder.is_balanced
        given = [*opening, *files.split_lines(feeder.script)]
        try:
            statements, texts, notes = child.call(__name__, "statements_run", given)
        except child.CrashError:
            raise FeederError(f"OpenDSS crashes on {_SOURCE}. Read the circuit again.") from None
        changes: dict[str, Any] = {}
        ran = [with_shapes(statement, texts).lower() for statement in statements]
        if ran != [line.lower() for line in given if line and not line.startswith("SetBusXY ")]:
            places = [
                f"SetBusXY {quoted(bus)} {x:.17g} {y:.17g}" for bus, x, y in feeder.coordinates
            ]
            script = "\n".join([*statements[len(opening) :], *places, ""])
            changes = {"snapshot_script": script, "shape_texts": texts}
        for note in notes:
            Doubt.issue(note)
        vars(feeder)["screened"] = replace(feeder, is_screened=True, **changes)
    return vars(feeder)["screened"]


def statements_run(lines: list[str]) -> tuple[list[str], tuple[str, ...], list[str]]:
    """What the loader lets through, the values of its long shapes, and what it has skipped."""
    with closing(Loader(Path.cwd())) as loader:
        loader.load_lines(lines, _SOURCE)
        if inputs_read:
            raise FeederError(
                f"The stored script reads {min(inputs_read).name}, which none that appf-uq has "
                "written does. Do not trust this result."
            )
        skipped = [note for note in loader.notes if note.startswith("Skipped")]
        return loader.script, tuple(loader.shape_texts or ()), skipped
