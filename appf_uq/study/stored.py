"""Reopens any result that was saved."""

import os
import zipfile
from pathlib import Path
from typing import Any

from appf_uq.base.files import PathLike, inputs_read
from appf_uq.base.storage import format_name
from appf_uq.formats import connection_file, hosting_file, result_file, series_file
from appf_uq.questions.causes.causes import Causes
from appf_uq.samplers import Comparison, EventProbability
from appf_uq.study.connection import Connection, ConnectionQueue
from appf_uq.study.feeders import Feeders
from appf_uq.study.hosting_capacity import HostingCapacity
from appf_uq.study.plans import Choice, FlexibleConnection, Outages, Plans
from appf_uq.study.result import Result
from appf_uq.study.state_estimate import StateEstimate
from appf_uq.study.study import Study
from appf_uq.study.time_series import SeriesResult, TimeSeries
from appf_uq.surrogates import Sensitivity, Surrogate

_BY_FORMAT: list[Any] = [Causes, Comparison, EventProbability, Sensitivity, Surrogate]
_BY_FORMAT += [Plans, Outages, Choice, FlexibleConnection, Feeders, StateEstimate]


def load_result(path: PathLike) -> Any:
    """Reopen what any result's ``save`` wrote, with its feeder and its study where it has them."""
    inputs_read.add(Path(path := os.path.expanduser(path)).absolute())
    if not zipfile.is_zipfile(path):
        return Result(*result_file.load(path, Study))
    name = format_name(path)
    for kind in _BY_FORMAT:
        if name == kind.FORMAT.name:
            return kind.load(path)
    formats = {each.FORMAT.name: each.FORMAT for each in (connection_file, series_file)}
    own = formats.get(name or "", hosting_file.FORMAT)
    stored = own.read_archive(path)
    with own.reading(path):
        if own is hosting_file.FORMAT:
            return HostingCapacity(*hosting_file.decode(Study, *stored))
        if own is series_file.FORMAT:
            return SeriesResult(*series_file.decode(TimeSeries, *stored))
        judged = tuple(Connection(*each) for each in connection_file.decode(Study, *stored))
        return ConnectionQueue(judged) if stored[0]["is_queue"] else judged[0]
