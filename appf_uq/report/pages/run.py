"""The report of a run, with the data and the script of its map and charts."""

import base64
import gzip
import json
from dataclasses import replace

import pandas as pd

from appf_uq.base.files import PathLike, refuse_existing
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.fits.cross_check import unrefuted
from appf_uq.report.pages import sections
from appf_uq.report.pages.frame import Script, resource, write_page
from appf_uq.report.pages.script_data import page_data
from appf_uq.report.words.phrases import disagreement_words
from appf_uq.surrogates import Sensitivity, Surrogate

_PACKED_FROM_BYTES = 8_000_000
_SCRIPTS = (
    "base",
    "plot",
    "colours",
    "map",
    "node_indices",
    "inspector",
    "charts",
    "tables",
    "main",
)


def write_report(
    result: ExplainedRun,
    path: PathLike,
    *,
    surrogate: Surrogate | None = None,
    sensitivity: Sensitivity | None = None,
    cross_check: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained page that works offline.

    ``surrogate``, from ``study.fit``, adds its error, and ``sensitivity`` adds its indices.
    ``cross_check``, from ``study.cross_check``, sets the surrogate's indices beside SALib's.
    """
    refuse_existing(path, overwrite)
    if sensitivity is not None and sensitivity.unexplained.any():  # else it is no surrogate's
        sampled = sensitivity.trusted & (sensitivity.unexplained == 0) & bool(sensitivity.runs)
        trusted = sampled | unrefuted(sensitivity.trusted, cross_check)
        sensitivity = replace(sensitivity, trusted=trusted)
    content = page_data(result, surrogate, sensitivity, cross_check)
    data = json.dumps(content, separators=(",", ":"), allow_nan=False)
    if is_packed := len(data) >= _PACKED_FROM_BYTES:
        data = json.dumps(base64.b64encode(gzip.compress(data.encode(), 5, mtime=0)).decode())
    names = ("unpack",) * is_packed + _SCRIPTS
    text = "\n".join(['"use strict";', *(resource(f"{name}.js") for name in names)])
    write_page(
        path,
        "Probabilistic power flow",
        f"Feeder {result.feeder.name}",
        sections.facts(result),
        sections.sections(result, surrogate, sensitivity, cross_check),
        result.record.versions,
        alert=disagreement_words(cross_check),
        script=Script(text, data, "module" if is_packed else "text/javascript"),
    )
