"""A folder of feeders as one job, and one ranked table."""

import hashlib
import json
import os
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.arguments import thread_count, whole_number
from appf_uq.base.files import PathLike
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.base.result import BaseResult
from appf_uq.base.storage import Format
from appf_uq.base.tally import Tally
from appf_uq.base.words import counted, listing
from appf_uq.formats.circuit_file import read
from appf_uq.opendss.scripts import files
from appf_uq.questions.findings import Findings
from appf_uq.report.words.phrases import Outline, chance, percent, rounded
from appf_uq.study.findings import FindingsResult
from appf_uq.study.study_file import default_study, read_study

MAX_FEEDERS = 10_000
_USUAL_SAMPLES = 2000
_DEFINES_A_CIRCUIT = re.compile(rb"(?im)^\W{0,3}new\s+(?:object\s*=\s*)?[\"']?circuit\.")
_REDIRECT = re.compile(rb"""(?im)^[^\w!/]*(?:redirect|compile)\s+[(\["']?([^\r\n)\]"'!]+)""")
_SIGNS = {".m": rb"\.bus\s*=", ".mat": rb"", ".json": rb"pandapowerNet"}
_COLUMNS = ["new_or_worsened_probability", "ci_low", "ci_high", "probability"]
_COLUMNS += ["expected_violations", "collapse_probability", "unserved_kw", "worst_place", "limit"]
_COLUMNS += ["nodes", "notes", "reason"]


class Feeders(FindingsResult):
    """Print it for a summary."""

    FORMAT = Format("appf-uq feeders", 1)
    report = BaseResult.report

    def table(self) -> pd.DataFrame:
        """By file, the highest risk of a new or worse violation first, with its interval.

        A feeder that was refused comes last, with its ``reason``.
        """
        return self.tables["feeders"].copy()

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        table = self.tables["feeders"]
        is_refused = table["reason"] != ""
        rows = {
            name: _row_parts(row) | {"Notes": row["notes"]}
            for name, row in table[~is_refused].iterrows()
        }
        tables = {
            "feeders": pd.DataFrame.from_dict(rows, orient="index").rename_axis("Feeder"),
            "refused": table.loc[is_refused, "reason"].to_frame("Reason").rename_axis("Feeder"),
        }
        return {name: each for name, each in tables.items() if len(each)}

    def outline(self) -> Outline:
        table = self.tables["feeders"]
        refused, ranked = table[table["reason"] != ""], table[table["reason"] == ""]
        headline = f"{len(ranked):,} of {counted(len(table), 'feeder')} could be studied."
        rows = [f"{name}: {_row_words(row)}." for name, row in ranked.iterrows()]
        if len(ranked) and (highest := ranked.iloc[0, 0]):
            headline += f" {ranked.index[0]} has the highest risk of a new or worse violation, "
            headline += f"{percent(highest)}."
        if len(dark := ranked.index[ranked["unserved_kw"] > 0]):
            headline += f" The risk leaves out load that has no supply in {listing(list(dark), 3)}."
        doubted = list(ranked.index[ranked["notes"] != ""])
        sections = {
            "": (),
            "By the risk of a new or worse violation": rows,
            "Refused": [f"{name}: {reason}" for name, reason in refused["reason"].items()],
            "Note": [f"See the table's notes on {listing(doubted)}."] * bool(doubted),
        }
        return Outline(headline, sections, (), self.assumptions)


def _risk_words(row: pd.Series) -> str:
    return chance(row.drop("probability").rename({_COLUMNS[0]: "probability"}))


def _row_parts(row: pd.Series) -> dict[str, str]:
    return {
        "Risk of new or worse": _risk_words(row),
        "Risk of any": percent(row["probability"]),
        "Risk of collapse": percent(row["collapse_probability"]),
        "Violated assets": rounded(row["expected_violations"]),
        "Worst place": f"{row['worst_place']} {row['limit']}".strip(),
        "Unserved, kW": rounded(row["unserved_kw"]),
    }


def _row_words(row: pd.Series) -> str:
    parts = [
        _risk_words(row),
        f"any violation {percent(row['probability'])}",
        f"{rounded(row['expected_violations'])} violated assets",
        row["worst_place"] and f"worst {row['worst_place']}",
        row["unserved_kw"] and f"{rounded(row['unserved_kw'])} kW unserved",
    ]
    return "; ".join(filter(None, parts))


@dataclass(frozen=True)
class _Folder:
    paths: list[Path]
    study: Path | None
    samples: int | None
    seed: int

    def tally(self, task: range) -> Tally:
        try:
            row = self._row(self.paths[task.start])
        except (ValueError, OSError) as error:
            row = {"reason": str(error)}
        return Tally(Counter(solved=1), kept={"rows": [{"row": np.array([json.dumps(row)])}]})

    def _row(self, path: Path) -> dict[str, Any]:
        setup = read_study(self.study, circuit=path) if self.study else default_study(read(path))
        feeder = setup.study.feeder
        samples = self.samples or setup.run_options.samples
        result = setup.run(samples=samples, rng=self.seed, threads=1)
        risk, worst = result.risk("new_or_worsened"), result.violations(details=True).reset_index()
        worst = worst.sort_values("kind", ascending=False, kind="stable")
        figures = [risk.value, risk.ci_low, risk.ci_high, result.risk().value]
        figures += [result.by_class()["expected_assets"].sum(), result.collapse().value]
        figures += [
            float(result.unserved_kw),
            *(next(iter(worst[n]), "") for n in ("place", "limit")),
        ]
        figures += [len(feeder.nodes), " ".join([*feeder.findings, *result.doubts]), ""]
        return dict(zip(_COLUMNS, figures, strict=True))


def _scanned(path: Path) -> tuple[bool, list[Path | None]]:
    """Whether it is a case, a master or a circuit, and where it redirects. None is missing."""
    try:
        content = path.read_bytes().replace(b"\0", b"")
    except OSError:
        return True, []  # Its row tells why.
    if (suffix := path.suffix.lower()) in _SIGNS:
        return bool(re.search(_SIGNS[suffix], content)), []
    targets: list[Path | None] = []
    for name in _REDIRECT.findall(content):
        try:
            targets.append(files.find(path.parent, name.decode(errors="replace").strip()).resolve())
        except (ValueError, OSError):
            targets.append(None)
    return "master" in path.stem.lower() or bool(_DEFINES_A_CIRCUIT.search(content)), targets


def feeder_files(folder: Path) -> list[Path]:
    """Cases, and .dss files that are named like a master, define a circuit or redirect to one.

    One that redirects elsewhere and is no part of any may be a broken one, and counts too.
    """
    scanned = cache(_scanned)

    def reached(path: Path) -> set[Path]:
        found, left = {path}, [path]
        while left:
            fresh = {each for each in scanned(left.pop())[1] if each} - found
            found, left = found | fresh, [*left, *fresh]
        return found

    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Name the one that holds the feeders.")
    reach = {
        path: reached(path.resolve())
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in (".dss", *_SIGNS) and path.is_file()
    }
    whole = {path for path, own in reach.items() if any(scanned(each)[0] for each in own)}
    parts = set().union(*(reach[path] for path in whole))
    paths = [
        path
        for path in reach
        if path in whole or (scanned(path.resolve())[1] and path.resolve() not in parts)
    ]
    if not 0 < len(paths) <= MAX_FEEDERS:
        raise ValueError(
            f"{folder} holds {len(paths):,} feeders, and 1 to {MAX_FEEDERS:,} are taken. A feeder "
            "is a MATPOWER or pandapower case, or a .dss file with 'New Circuit' or named master."
        )
    return paths


@takes_job_options
def run_feeders(
    folder: PathLike,
    *,
    study: PathLike | None = None,
    samples: int | None = None,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> Feeders:
    """Run every feeder in a folder and its sub-folders, and rank them by their risk.

    Parameters
    ----------
    folder : path
        A cluster's workers must see it under the same name.
    study : path, optional
        A study file that applies to each, in place of its own circuit. By default each feeder gets
        the default uncertainty.
    samples : int, optional
        For each feeder: 2,000, or those of the study file.
    """
    job, root = (
        Job(threads, checkpoint, client, progress),
        Path(os.path.expanduser(folder)).absolute(),
    )
    paths, seed = feeder_files(root), job.seed(rng)
    if samples is not None or study is None:
        samples = whole_number("samples", _USUAL_SAMPLES if samples is None else samples)
    template = None if study is None else Path(os.path.expanduser(study)).absolute()
    names = [path.relative_to(root).as_posix() for path in paths]

    def fingerprint() -> str:
        sources = [
            *(path for path in sorted(root.rglob("*")) if path.suffix.lower() in (".dss", *_SIGNS)),
            *filter(None, [template]),
        ]
        stamps = [
            (path.name, path.stat().st_size, path.stat().st_mtime_ns)
            for path in sources
            if path.exists()
        ]
        return hashlib.sha256(repr([stamps, samples, seed]).encode()).hexdigest()

    tasks = (range(k, k + 1) for k in range(len(paths)))
    with job.runner(len(paths), job.workers(thread_count(None)), seed, fingerprint) as runner:
        total = runner.run(_Folder.tally, _Folder(paths, template, samples, seed), tasks, Tally)
    rows = [json.loads(text) for text in total.rows("rows")["row"]]
    table = pd.DataFrame(rows, pd.Index(names, name="feeder"), _COLUMNS)
    table = table.fillna(dict.fromkeys(("worst_place", "limit", "notes"), ""))
    table = table.sort_values([_COLUMNS[0], "expected_violations"], ascending=False, kind="stable")
    uncertainty = f"That of {template.name}." if template else "Each feeder's default."
    drawn = f"{samples:,} each" if samples else "Those of the study"
    words = {"Uncertainty": uncertainty, "Samples": f"{drawn}, with the seed {seed}."}
    return Feeders.of(Findings(None, {"feeders": table}, {"samples": samples, "seed": seed}), words)
