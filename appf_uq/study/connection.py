"""What ``Study.connect`` and ``Study.connect_queue`` return."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from appf_uq.base.files import PathLike
from appf_uq.formats.csv_tables import CONNECTION_TABLES, QUEUE_TABLES, write_tables
from appf_uq.formats.summaries import connection_summary, queue_summary
from appf_uq.grid.der import DER, default_name
from appf_uq.model.feeder_model import FeederModel
from appf_uq.planning.connection_plan import ConnectionOptions, ConnectionPlan, as_units
from appf_uq.planning.connection_record import ConnectionRecord, queue_table
from appf_uq.report import connection_words as words
from appf_uq.report.connection_page import write_connection_report, write_queue_report

MAX_REQUESTS = 1000


class Connection(ConnectionRecord):
    """Print it for the verdict."""

    def __repr__(self) -> str:
        return f"<{words.verdict(self)}>"

    def __str__(self) -> str:
        return str(words.outline(self))

    report = write_connection_report

    def to_csv(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write every table into a folder, under its method's name."""
        write_tables(CONNECTION_TABLES, self, folder, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The verdict and its figures, as plain values."""
        notes = [*words.notes(self)]
        return connection_summary(self, words.verdict(self), words.assumptions(self), notes)


@dataclass(frozen=True, eq=False, repr=False)
class ConnectionQueue(Sequence[Connection]):
    """A ``Connection`` for each request, in their order."""

    _judged: tuple[Connection, ...]

    def __getitem__(self, index: Any) -> Any:
        return self._judged[index]

    def __len__(self) -> int:
        return len(self._judged)

    def __repr__(self) -> str:
        return f"<{words.queue_verdict(self)}>"

    def __str__(self) -> str:
        return str(words.queue_outline(self))

    report = write_queue_report

    def requests(self) -> pd.DataFrame:
        """By place in the queue: the verdict, what fails, the largest size and the remedies."""
        return queue_table(self)

    def to_csv(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write ``requests``, and the criteria and remedies of all requests, into a folder."""
        write_tables(QUEUE_TABLES, self, folder, overwrite)

    def to_dict(self) -> dict[str, Any]:
        """The verdicts and their figures, as plain values."""
        return queue_summary(words.queue_verdict(self), [each.to_dict() for each in self])


def queued(
    study: FeederModel, requests: Iterable[Any], given: ConnectionOptions
) -> list[ConnectionPlan]:
    listed = [as_units(each) for each in ([requests] if isinstance(requests, DER) else requests)]
    if not 1 <= len(listed) <= MAX_REQUESTS:
        raise ValueError(f"A queue has 1 to {MAX_REQUESTS:,} requests, not {len(listed):,}.")
    given.checked(study)
    taken, plans = set(study.extended.devices.names), []
    for number, units in enumerate(listed, 1):
        try:
            plans.append(ConnectionPlan(study, [_renamed(u, number, taken) for u in units], given))
        except ValueError as error:
            name = units[0].name or units[0].bus or units[0].customer
            raise ValueError(f"Request {number} of the queue ({name}): {error}") from None
        taken |= {unit.element for unit in plans[-1].units}
    return plans


def _renamed(unit: DER, number: int, taken: set[str]) -> DER:
    """With its place in the queue after its name, if the circuit has that name already."""
    named = unit if unit.name else unit.copy_with(name=default_name(unit))
    if named.element not in taken:
        return unit
    return unit.copy_with(name=f"{unit.name} ({number})" if unit.name else f"{named.name}_{number}")
