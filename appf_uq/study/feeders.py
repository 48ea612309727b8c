"""A folder of feeders as one job, and one ranked table."""

import hashlib
import json
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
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


def _row_words(row: pd.Series) -> str:
    parts = [
        chance(row.drop("probability").rename({_COLUMNS[0]: "probability"})),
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
    samples: int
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
        result = setup.run(samples=self.samples, rng=self.seed, threads=1)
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


def feeder_files(folder: Path) -> list[Path]:
    """Cases, and .dss files that are named like a master, define a circuit or redirect to one."""
    known: dict[Path, bool] = {}

    def is_feeder(path: Path) -> bool:
        if (path := path.resolve()) not in known:
            known[path] = False  # for files that redirect in a ring
            known[path] = holds_feeder(path)
        return known[path]

    def holds_feeder(path: Path) -> bool:
        suffix = path.suffix.lower()
        if suffix not in (".dss", *_SIGNS) or not path.is_file():
            return False
        try:
            content = path.read_bytes().replace(b"\0", b"")
        except OSError:
            return True  # Its row tells why.
        if suffix != ".dss":
            return bool(re.search(_SIGNS[suffix], content))
        if "master" in path.stem.lower() or _DEFINES_A_CIRCUIT.search(content):
            return True
        for name in _REDIRECT.findall(content):
            with suppress(ValueError, OSError):
                if is_feeder(files.find(path.parent, name.decode(errors="replace").strip())):
                    return True
        return False

    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Name the one that holds the feeders.")
    if not 0 < len(paths := sorted(filter(is_feeder, folder.rglob("*")))) <= MAX_FEEDERS:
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
    samples: int = 2000,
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
    samples : int
        For each feeder.
    """
    job, root = (
        Job(threads, checkpoint, client, progress),
        Path(os.path.expanduser(folder)).absolute(),
    )
    paths, samples, seed = feeder_files(root), whole_number("samples", samples), job.seed(rng)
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
    words = {"Uncertainty": uncertainty, "Samples": f"{samples:,} each, with the seed {seed}."}
    return Feeders.of(Findings(None, {"feeders": table}, {"samples": samples, "seed": seed}), words)
