"""Finding and decoding a circuit's files as they were saved on any system."""

import re
import unicodedata
from pathlib import Path
from typing import Any

from appf_uq.base.files import decoded, read_input
from appf_uq.base.names import nearest_hint
from appf_uq.opendss.errors import FeederError, MissingFileError

MAX_BYTES = 256 * 2**20
"""Of all the files of one circuit together."""
MAX_READS = 50_000

_FOLDERS = re.compile(
    r"""(?<![\w./\\])(?:[A-Za-z]:(?=[\\/])|~|\\|(?=/\w))[^"'=()\[\]]*[\\/](?=\w)"""
)


class Files:
    """Reads files within the limits on one circuit's size."""

    def __init__(self) -> None:
        self._bytes = self._reads = 0
        self.last_column: tuple[Path | None, Any] = None, None

    def data(self, path: Path) -> bytes:
        if not path.is_file():
            raise FeederError(f"{path} is not a file. Name the script itself, such as Master.dss.")
        self._bytes += path.stat().st_size
        self._reads += 1
        if self._bytes > MAX_BYTES or self._reads > MAX_READS:
            raise FeederError(
                f"With {path.name} the circuit passes the limit of {MAX_BYTES >> 20} MiB in "
                f"{MAX_READS:,} files. Leave out its load shapes, and give a time series profiles."
            )
        try:
            return read_input(path)
        except OSError as error:
            raise FeederError(f"{path} cannot be read: {error.strerror}.") from None

    def lines(self, path: Path) -> list[str]:
        return split_lines(self.text(path))

    def text(self, path: Path) -> str:
        text = decoded(self.data(path))
        if re.search("[\x01-\x08]", text[:200]):
            raise FeederError(f"{path} is not a text file. Unpack it, or save it as plain text.")
        return text


def split_lines(text: str) -> list[str]:
    # Joined files carry marks in their middle, old editors end a file with Ctrl-Z, and some
    # exporters leave stray zeros.
    text = text.replace("\ufeff", "").replace("\x1a", "").replace("\xa0", " ").replace("\0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def find(folder: Path, written: str) -> Path:
    """The path that ``written`` means, whatever its slashes, letter case or accent encoding."""
    wanted = Path(written.replace("\\", "/"))
    if (folder / wanted).exists():
        return folder / wanted
    found = Path(wanted.anchor) if wanted.anchor else folder
    for part in wanted.parts[bool(wanted.anchor) :]:
        if not (found / part).exists():
            names = sorted(entry.name for entry in found.iterdir()) if found.is_dir() else []
            matches = [name for name in names if _folded(name) == _folded(part)]
            if len(matches) > 1:
                raise FeederError(
                    f"{written!r} could be {' or '.join(matches)} in {found}. Spell it as one."
                )
            if not matches:
                hint = nearest_hint(part, names) or " Check the name and the folder."
                raise MissingFileError(f"{written!r} does not exist in {folder}.{hint}")
            part = matches[0]
        found /= part
    return found


def find_moved(folder: Path, written: str) -> Path | None:
    """What an absolute path from another machine means here: its longest tail in ``folder``."""
    if not re.match(r"[A-Za-z]:[\\/]|\\\\", written):
        return None
    parts = re.split(r"[\\/]+", written)
    for first in range(1, len(parts)):
        try:
            return find(folder, "/".join(parts[first:]))
        except MissingFileError:
            continue
    return None


def without_folders(text: str) -> str:
    """For what others may get to read: a text with only the last part of each full path in it."""
    return _FOLDERS.sub("", text)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
