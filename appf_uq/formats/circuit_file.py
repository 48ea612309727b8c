"""One way in for every kind of circuit file, told apart by the end of its name."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from appf_uq.balanced.matpower import read_m, read_mat
from appf_uq.balanced.pandapower_json import read_json
from appf_uq.base.files import PathLike
from appf_uq.grid.feeder import Feeder
from appf_uq.opendss import reader
from appf_uq.opendss.errors import FeederError
from appf_uq.opendss.scripts import files

_BALANCED = {".m": read_m, ".mat": read_mat, ".json": read_json}


def read(
    path: PathLike,
    *,
    commands: Iterable[str] = (),
    var_limits: bool | None = None,
    head: str | Iterable[str] | None = None,
) -> Feeder:
    """Read a circuit, and solve its base case.

    A name that ends in ``.m`` or ``.mat`` is a MATPOWER case, and one in ``.json`` a pandapower
    net. Their generators keep to their limits on reactive power, unless ``var_limits`` is False.
    If the base case has no solution with them, the default goes on without, and says so in
    ``feeder.findings``.

    Any other file is an OpenDSS circuit, on which ``commands`` are run. Statements that would
    show, write or run anything are skipped, and listed in ``feeder.notes``. The result
    reproduces OpenDSS to 1e-6 pu.

    ``head`` names the line or transformer at which the feeder under study begins, or is
    ``"source"``. By default that is the circuit's EnergyMeter, and else the source.

    Raises FeederError, a ValueError, for what cannot be read.
    """
    feeder = _read(path, commands, var_limits)
    return feeder if head is None else feeder.with_head(head)


def _read(path: PathLike, commands: Iterable[str], var_limits: bool | None) -> Feeder:
    name = Path(path).name
    if (balanced := _BALANCED.get(Path(path).suffix.lower())) is None:
        refuse_var_limits(name, var_limits)
        return reader.read(path, commands=commands)
    if tuple(commands):
        raise FeederError(
            f"{name}: commands are for OpenDSS, and this is a balanced case. Leave them out, and "
            "change the case itself."
        )
    found = files.find(Path.cwd(), os.path.expanduser(path))
    if not found.is_file():
        raise FeederError(f"{path} is not a file. Name the case's file itself.")
    try:
        return balanced(found, var_limits)
    except FeederError as error:
        raise FeederError(f"{found.name}: {error}") from None


def keeps_var_limits(feeder: Feeder) -> bool:
    """Whether it is a balanced case that was read with its generators' limits."""
    return bool(np.any(np.isfinite(feeder.held_pu) & ~feeder.always_held))


def refuse_var_limits(name: str, var_limits: bool | None) -> None:
    if var_limits is not None:
        raise FeederError(
            f"{name}: Var limits can be chosen only when a MATPOWER or pandapower case is read. "
            "Leave the option out."
        )
