"""What the sub-commands share: the study to read, and the folder to write to."""

import argparse
import itertools
import json
import math
import re
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from appf_uq.study.study_file import StudyFile


def count(text: str) -> int:
    """A whole number, also as 1e6 or 100,000."""
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    try:
        number = float(plain)
    except ValueError:
        number = math.nan
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(number)


def add_source_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="FEEDER.dss | study.toml",
        help="an OpenDSS circuit or a study file (default: the bundled feeder)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of words")


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    add_source_argument(parser)
    add = parser.add_argument
    add("--seed", type=int, metavar="S", help="of the random draws (default: 1)")
    add("--threads", type=count, metavar="T", help="default: all cores")
    add("--controls", type=str.lower, choices=["acting", "frozen"], help="default: acting")
    add("--limits", help="ansi-a (the default), ansi-b, en50160, or LOW,HIGH in pu")
    add("--out", type=Path, metavar="DIR", help="for the results (default: a new folder)")
    add("--overwrite", action="store_true", help="replace earlier results in --out")


def read_source(source: str | None) -> "StudyFile":
    from appf_uq.opendss import example_feeder, read
    from appf_uq.study.study_file import default_study, read_study

    if source is None:
        return default_study(example_feeder())
    if source.lower().endswith((".toml", ".toml.txt")):
        return read_study(source)
    if source.lower().endswith(".nc"):
        from appf_uq.study.storage import load_result
        from appf_uq.study.study_file import StudyFile

        result = load_result(source)
        return StudyFile(result.feeder.name, result.study, result.run_options)
    return default_study(read(source))


def read_setup(args: argparse.Namespace) -> "StudyFile":
    """The study of ``add_study_arguments``. Flags take precedence over its file."""
    from appf_uq.study.plan import checked_seed

    seed = None if args.seed is None else checked_seed(args.seed)
    band = None if args.limits is None else _voltage_band(args.limits)
    setup = read_source(args.source)
    changes = {"threads": args.threads, "controls": args.controls}
    changes["limits"] = band and replace(setup.study.limits, **band)
    if changes := {name: value for name, value in changes.items() if value is not None}:
        setup = replace(setup, study=setup.study.replace(**changes))
    return setup if seed is None else replace(setup, run_options=setup.run_options | {"rng": seed})


def _voltage_band(text: str) -> dict[str, Any]:
    from appf_uq.study.limits import as_limits

    pair = re.fullmatch(r"\s*(\d*\.?\d+)\s*[,:-]\s*(\d*\.?\d+)\s*", text)
    limits = as_limits([float(number) for number in pair.groups()] if pair else text)
    return {"low_pu": limits.low_pu, "high_pu": limits.high_pu}


def output_folder(
    args: argparse.Namespace,
    default_name: str,
    file_names: Iterable[str],
    *,
    resumable: Callable[[Path], bool] = lambda folder: False,
) -> Path:
    """A writable folder in which none of these files is replaced unless the user asked for it."""
    folder = args.out and args.out.expanduser()
    try:
        if folder is None:
            folder = _default_folder(default_name, args.overwrite, resumable)
        elif folder.exists() and not folder.is_dir():
            raise ValueError(f"--out names the file {folder}; it must be a folder.")
        elif not (args.overwrite or resumable(folder)):
            for name in filter(lambda name: (folder / name).exists(), file_names):
                raise FileExistsError(
                    f"{folder} holds earlier results ({name}). Choose another --out, or add "
                    "--overwrite to replace them."
                )
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.strerror is None:
            raise
        raise ValueError(
            f"Cannot write to {folder or Path.cwd()}: {error.strerror}. Name another folder "
            "with --out."
        ) from None
    return folder


def drop_if_unused(args: argparse.Namespace, folder: Path) -> None:
    """Remove a default folder that a failed command left empty."""
    if args.out is None and not any(folder.iterdir()):
        folder.rmdir()


def _default_folder(name: str, overwrite: bool, resumable: Callable[[Path], bool]) -> Path:
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._-")[-80:]
    for number in itertools.count(1):
        folder = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()  # which claims the name, even against another run that starts now
        except FileExistsError:
            if not (folder.is_dir() and (overwrite or resumable(folder))):
                continue
        break
    return folder


def to_json(content: Any) -> str:
    """Strict JSON, in which what is not a finite number is null."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2)


def wrapped(text: str) -> str:
    """For a terminal: folded at its width, and without control characters from users' names."""
    import shutil
    import textwrap

    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    lines = []
    for line in re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text).split("\n"):
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        lines.append(textwrap.fill(line, max(width, 40), subsequent_indent=indent, **options))
    return "\n".join(lines)
