"""What ``Study.run`` returns."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.base.result import BaseResult, Tables
from appf_uq.base.words import counted
from appf_uq.formats import result_file
from appf_uq.formats.dataset import to_dataset
from appf_uq.formats.summaries import run_summary
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.risk.run import Run
from appf_uq.report import write_report
from appf_uq.report.geojson import run_geojson
from appf_uq.report.words.answer import answer_to
from appf_uq.report.words.assumptions import run_assumptions


def _risk_curves(result: Run) -> pd.DataFrame:
    """Each curve, without the flat ends that lie beyond every sample."""
    curves = {}
    for limit in result.study.checked_limits:
        for kind in ("any", "new"):
            curve = result.risk_curve(limit, kind=kind)
            steps = np.flatnonzero(np.diff(curve["probability"]))
            curves[limit, kind] = (
                curve.iloc[steps[0] : steps[-1] + 2] if len(steps) else curve.iloc[:0]
            )
    return pd.concat(curves, names=["limit", "kind"]) if curves else pd.DataFrame()


class Result(ExplainedRun, BaseResult):
    """The summary of a run. Intervals are 95%, and every table is a fresh copy."""

    study: Any
    """The ``Study`` that was run."""

    TABLES: ClassVar[Tables] = {
        "voltages": partial(Run.voltages, details=True),
        "violations": partial(Run.violations, details=True),
        "risks": Run.risks,
        "by_class": Run.by_class,
        "risk_curves": _risk_curves,
        "loadings": partial(Run.statistics, of="loading", details=True),
        "unbalance": partial(Run.statistics, of="unbalance", details=True),
        "line_to_line": partial(Run.statistics, of="line_to_line", details=True),
        "totals": partial(Run.statistics, of="totals", details=True),
        "controls": Run.controls,
        "worst": Run.worst,
        "failed": lambda run: run.failed,
    }

    @property
    def headline(self) -> str:
        samples = counted(self.samples, "sample")
        return f"Result of {self.feeder.name}: {samples}, risk {self.risk()}"

    @property
    def run_options(self) -> dict[str, Any]:
        """The arguments of ``study.run`` that draw the same samples."""
        options = dict(vars(self.plan))
        options["rng"] = options.pop("seed")
        return options

    def repeat(self, **options: Any) -> "Result":
        """Run again with the same draws. It takes ``checkpoint``, ``client`` and ``progress``."""
        if self.record.learnt and not self.study.flow.calls:
            raise ValueError(
                "This run had your own full_solver, which no file holds. Give it again: "
                "result.study.replace(full_solver=yours).run(**result.run_options)."
            )
        return self.study.run(**self.run_options, **options)

    def export(
        self, path: PathLike, sample: int | str = "worst", *, overwrite: bool = False
    ) -> None:
        """Write a .dss script that OpenDSS solves to the voltages of a sample (see ``inputs``)."""
        self.study.export(path, self.inputs(sample).to_numpy(), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The figures of ``summary.json``, as plain values."""
        return run_summary(self, self.answer(), self.assumptions())

    answer = answer_to
    report = write_report
    assumptions = run_assumptions
    to_geojson = run_geojson
    to_xarray = to_dataset
    save = result_file.save
