"""What ``Study.run`` returns."""

from typing import Any

from appf_uq.analyses.explanation import ExplainedRun
from appf_uq.base.files import PathLike
from appf_uq.base.words import counted
from appf_uq.formats import result_file
from appf_uq.formats.csv_tables import RUN_TABLES, write_tables
from appf_uq.formats.dataset import to_dataset
from appf_uq.report import write_report
from appf_uq.report.answer import answer_to
from appf_uq.report.assumptions import run_assumptions
from appf_uq.report.geojson import run_geojson


class Result(ExplainedRun):
    """The summary of a run. Intervals are 95%, and every table is a fresh copy."""

    study: Any
    """The ``Study`` that was run."""

    def __repr__(self) -> str:
        samples = counted(self.samples, "sample")
        return f"<Result of {self.feeder.name}: {samples}, risk {self.risk()}>"

    @property
    def run_options(self) -> dict[str, Any]:
        """The arguments of ``study.run`` that draw the same samples."""
        options = dict(vars(self.plan))
        options["rng"] = options.pop("seed")
        return options

    def repeat(self, **options: Any) -> "Result":
        """Run again with the same draws. It takes ``checkpoint``, ``client`` and ``progress``."""
        return self.study.run(**self.run_options, **options)

    def report(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page."""
        write_report(self, path, overwrite=overwrite)

    def export(
        self, path: PathLike, sample: int | str = "worst", *, overwrite: bool = False
    ) -> None:
        """Write a .dss script that OpenDSS solves to the voltages of a sample (see ``inputs``)."""
        self.study.export(path, self.inputs(sample).to_numpy(), overwrite=overwrite)

    def to_csv(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write every table into a folder."""
        write_tables(RUN_TABLES, self, folder, overwrite)

    answer = answer_to
    assumptions = run_assumptions
    to_geojson = run_geojson
    to_xarray = to_dataset
    save = result_file.save
