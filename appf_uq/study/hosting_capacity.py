"""What ``Study.hosting_capacity`` returns."""

from typing import Any, ClassVar

import pandas as pd

from appf_uq.base.result import Tables
from appf_uq.formats import hosting_file
from appf_uq.formats.summaries import hosting_summary
from appf_uq.questions.hosting.record import HostingRecord
from appf_uq.report.drawing import hosting_figures
from appf_uq.report.geojson import hosting_geojson
from appf_uq.report.pages.hosting import write_hosting_report
from appf_uq.report.words import hosting as hosting_words
from appf_uq.study.findings import WordedResult


class HostingCapacity(HostingRecord, WordedResult):
    """Print it for a summary."""

    FORMAT = hosting_file.FORMAT
    TABLES: ClassVar[Tables] = {
        "risk_curve": HostingRecord.risk_curve,
        "placements": HostingRecord.placements,
        "binding": HostingRecord.binding,
        "buses": HostingRecord.buses,
        "by_criterion": HostingRecord.by_criterion,
        "services": HostingRecord.services,
        "by_bus": HostingRecord.by_bus,
        "fixes": HostingRecord.fixes,
        "plans": lambda record: record.plans() if record.found.plans else None,
    }

    outline = hosting_words.outline
    plot = hosting_figures.risk_figure
    plot_map = hosting_figures.map_figure
    report = write_hosting_report
    to_geojson = hosting_geojson
    _stored = hosting_file.encode

    def to_tables(self) -> dict[str, pd.DataFrame]:
        return super().to_tables() | {f"earlier_{k}": table for k, table in self.earlier.items()}

    def to_dict(self) -> dict[str, Any]:
        """The figures of the summary, as plain values."""
        return hosting_summary(self, hosting_words.assumptions(self), [*hosting_words.notes(self)])
