"""What ``Study.hosting_capacity`` returns."""

from typing import Any, cast

from appf_uq.base.files import PathLike
from appf_uq.formats import hosting_file
from appf_uq.formats.csv_tables import HOSTING_TABLES, write_tables
from appf_uq.formats.summaries import hosting_summary
from appf_uq.planning.hosting_record import HostingRecord
from appf_uq.report import hosting_figures, hosting_words
from appf_uq.report.geojson import hosting_geojson
from appf_uq.report.hosting_page import write_hosting_report


class HostingCapacity(HostingRecord):
    """Print it for a summary."""

    def __repr__(self) -> str:
        return f"<{hosting_words.lead(self)}>"

    def __str__(self) -> str:
        return str(hosting_words.outline(self))

    plot = hosting_figures.risk_figure
    plot_map = hosting_figures.map_figure
    report = write_hosting_report
    to_geojson = hosting_geojson
    save = hosting_file.save

    def to_csv(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write every table into a folder, under its method's name."""
        earlier = {f"earlier_{name}": lambda _, t=table: t for name, table in self.earlier.items()}
        write_tables(HOSTING_TABLES | cast(Any, earlier), self, folder, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The figures of the summary, as plain values."""
        return hosting_summary(self, hosting_words.assumptions(self), [*hosting_words.notes(self)])
