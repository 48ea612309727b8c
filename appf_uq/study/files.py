"""Writing files so that a crash loses nothing and a spreadsheet runs nothing."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """A path to write to, which replaces ``path`` only once it is whole and on disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.part{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def drafts_in(folder: Path) -> list[Path]:
    """What ``atomically`` left behind when its process was killed."""
    return list(folder.glob(f".{'[0-9a-f]' * 8}.part.*"))


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomically(path) as draft:
        draft.write_bytes(content)


def write_figure(figure: "Figure", path: PathLike) -> None:
    with atomically(path) as draft:
        figure.savefig(draft, format="png", dpi=130)


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write a table with its index. Text that a spreadsheet would run gets a leading quote."""
    table = table.reset_index()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
    text = table.rename(columns=_as_text).to_csv(
        index=False, float_format="%.9g", lineterminator="\n"
    )
    write_bytes(path, text.encode())


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell


def check_format(path: PathLike, header: Mapping[str, Any], name: str, newest: int) -> None:
    """Refuse a stored file of another kind, or of a version that came after this program."""
    if header.get("format") != name:
        raise ValueError(f"{path} is not an {name}.")
    if int(header["version"]) > newest:
        raise ValueError(
            f"{path} has format version {header['version']}, but this appf-uq reads up to "
            f"{newest}. Upgrade appf-uq."
        )
