"""The report: one HTML page that holds its own data, style and script."""

import base64
import gzip
import hashlib
import json
from dataclasses import replace
from importlib.resources import files
from string import Template

import pandas as pd

from appf_uq.analyses.cross_check import unrefuted
from appf_uq.analyses.explanation import ExplainedRun
from appf_uq.base.files import PathLike, write_bytes
from appf_uq.report import sections
from appf_uq.report.markup import joined, tag
from appf_uq.report.phrases import disagreement_words
from appf_uq.report.script_data import page_data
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
) -> None:
    """Write one self-contained page that works offline. It replaces ``path`` only once whole.

    ``surrogate``, from ``study.fit``, adds its error, and ``sensitivity`` adds its indices.
    ``cross_check``, from ``study.cross_check``, sets the surrogate's indices beside SALib's.
    """
    if sensitivity is not None and sensitivity.unexplained.any():  # else it is no surrogate's
        sensitivity = replace(sensitivity, trusted=unrefuted(sensitivity.trusted, cross_check))
    content = page_data(result, surrogate, sensitivity, cross_check)
    data = json.dumps(content, separators=(",", ":"), allow_nan=False)
    if is_packed := len(data) >= _PACKED_FROM_BYTES:
        data = json.dumps(base64.b64encode(gzip.compress(data.encode(), 5, mtime=0)).decode())
    names = ("unpack",) * is_packed + _SCRIPTS
    script = "\n".join(['"use strict";', *(_resource(f"{name}.js") for name in names)])
    failure = disagreement_words(cross_check)
    parts = sections.sections(result, surrogate, sensitivity, cross_check)
    page = Template(_resource("page.html")).substitute(
        name=joined(result.feeder.name),
        facts=sections.facts(result),
        contents=joined(tag("a", part.name, href=f"#{part.name.lower()}") for part in parts),
        alert=tag("p.warning", failure, role="alert") if failure else "",
        sections=joined(
            tag("section", tag("h2", part.title), part.content, id=part.name.lower())
            for part in parts
        ),
        version=joined(result.record.versions.get("appf-uq", "")),
        style=_resource("page.css"),
        # Without "<", nothing in the data can end its element.
        data=data.replace("<", r"\u003c"),
        script=script,
        script_type="module" if is_packed else "text/javascript",
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_bytes(path, page.encode(errors="backslashreplace"))


def _resource(name: str) -> str:
    return files("appf_uq.report").joinpath(name).read_text(encoding="utf-8")
