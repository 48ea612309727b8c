"""``Study.estimate``, and what it returns."""

from typing import Any

import pandas as pd

from appf_uq.base.doubts import Doubt
from appf_uq.base.job import CheckpointPlace, Job, takes_job_options
from appf_uq.base.progress import Progress
from appf_uq.base.storage import Format
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.readings.bad_data import left_out_words
from appf_uq.model.readings.table import readings_of
from appf_uq.questions import estimates
from appf_uq.report.pages.estimates import estimate_page
from appf_uq.report.words.assumptions import study_assumptions
from appf_uq.report.words.estimates import estimate_outline
from appf_uq.study.findings import FindingsResult


class StateEstimate(FindingsResult):
    """Print it for a summary. With readings of several times, each table is by time first."""

    FORMAT = Format("appf-uq estimate", 1)
    outline, _page = estimate_outline, estimate_page

    def _table(self, name: str) -> pd.DataFrame:
        table = self.tables[name].copy()
        return table.droplevel("time") if len(self.tables["times"]) == 1 else table

    def times(self) -> pd.DataFrame:
        """The risk at each time and how well the correction went, or the ``reason`` for none."""
        return self.tables["times"].copy()

    def voltages(self) -> pd.DataFrame:
        """Each node's mean and deviation, also before the readings, and its 95% range."""
        return self._table("voltages")

    def inputs(self) -> pd.DataFrame:
        """The same of the inputs, with those that were narrowed most first."""
        return self._table("inputs")

    def readings(self) -> pd.DataFrame:
        """What the others lead to expect of each, how many deviations it is off, and if used."""
        return self._table("readings")

    def next_meters(self) -> pd.DataFrame:
        """The readings that would explain most of what is left unknown of the worst margin."""
        return self._table("next_meters")


@takes_job_options
def estimate(
    study: FeederModel,
    readings: Any = None,
    *,
    samples: int = 1000,
    rng: Any = None,
    threads: int | None = None,
    checkpoint: CheckpointPlace = None,
    client: Any = None,
    progress: Progress = False,
) -> StateEstimate:
    """The voltages, the inputs and the risk before and after readings, for each of their times.

    Parameters
    ----------
    readings : path or table, optional
        As in ``given``, and with a column ``time`` if there are several. By default the study's.
    samples : int
        For each time.
    """
    if readings is None and study.readings is None:
        raise ValueError("There are no readings. Name their file, as in --readings meters.csv.")
    own = study.readings if readings is None else readings_of(readings)
    study = study if threads is None else study.replace(threads=threads)
    prior = study if study.readings is None else study.replace(readings=None)
    given = study if readings is None else None
    job = Job(threads, checkpoint, client, progress)
    found = estimates.estimate(prior, own, given, samples, job.seed(rng), job)
    if bad := left_out_words(found.tables["readings"].reset_index()):
        Doubt.issue(bad)
    words = {"Samples": f"{samples:,} for each time, with the seed {found.facts['seed']}."}
    return StateEstimate.of(found, study_assumptions(prior) | words)
