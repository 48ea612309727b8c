"""What ``Study.connect`` and ``Study.connect_queue`` return."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import pandas as pd

from appf_uq.base.result import Tables
from appf_uq.base.storage import Arrays
from appf_uq.formats import connection_file
from appf_uq.formats.summaries import connection_summary, queue_summary
from appf_uq.grid.adding.der import DER, default_name
from appf_uq.model.feeder_model import FeederModel
from appf_uq.questions.connection.plan import ConnectionOptions, ConnectionPlan, as_units
from appf_uq.questions.connection.record import ConnectionRecord, queue_table
from appf_uq.report.pages.connection import write_connection_report, write_queue_report
from appf_uq.report.words import connection as words
from appf_uq.study.findings import WordedResult

MAX_REQUESTS = 1000


def _of_each_request(make: Callable[[Any], pd.DataFrame], queue: Any) -> pd.DataFrame:
    tables = {number: make(each) for number, each in enumerate(queue, 1)}
    filled = {number: table for number, table in tables.items() if len(table)}
    return pd.concat(filled or {1: tables[1]}, names=["request"])


class Connection(ConnectionRecord, WordedResult):
    """Print it for the verdict."""

    FORMAT = connection_file.FORMAT
    TABLES: ClassVar[Tables] = {
        "criteria": ConnectionRecord.criteria,
        "remedies": ConnectionRecord.remedies,
    }

    outline, report = words.outline, write_connection_report

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return connection_file.encode([self], is_queue=False)

    def to_dict(self) -> dict[str, Any]:
        """The verdict and its figures, as plain values."""
        notes = [*words.notes(self)]
        return connection_summary(self, words.verdict(self), words.assumptions(self), notes)


@dataclass(frozen=True, eq=False, repr=False)
class ConnectionQueue(Sequence[Connection], WordedResult):
    """A ``Connection`` for each request, in their order."""

    _judged: tuple[Connection, ...]

    FORMAT = connection_file.FORMAT
    TABLES: ClassVar[Tables] = {"requests": queue_table} | {
        name: partial(_of_each_request, make) for name, make in Connection.TABLES.items()
    }

    def __getitem__(self, index: Any) -> Any:
        return self._judged[index]

    def __len__(self) -> int:
        return len(self._judged)

    outline, report = words.queue_outline, write_queue_report

    def requests(self) -> pd.DataFrame:
        """By place in the queue: the verdict, what fails, the largest size and the remedies."""
        return queue_table(self)

    def _stored(self) -> tuple[dict[str, Any], Arrays]:
        return connection_file.encode(self, is_queue=True)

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
