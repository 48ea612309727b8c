"""Two time series on the same scenarios, compared as two plans are."""

import numpy as np
import pandas as pd

from appf_uq.questions.plans.paired import Paired
from appf_uq.questions.series.record import SeriesRecord, quantiles_of
from appf_uq.questions.series.scoring import WITH_COLLAPSES


def difference(this: SeriesRecord, other: SeriesRecord) -> pd.DataFrame:
    """By metric: this run less the other, scenario by scenario, with its interval.

    Steps without a solution would lower the energies and the extremes. So those are compared only
    over the scenarios in which both have all steps, and are NaN if there is none.
    """
    clocks = {(each.series.clock.steps, each.series.clock.step_s) for each in (this, other)}
    if len(clocks) > 1 or not this.inputs().equals(other.inputs()):
        raise ValueError(
            "The two runs differ in their steps or their draws, so they cannot be paired. Give "
            "compare the other feeder itself."
        )
    first, second = this.figures(), other.figures()
    incomplete = first["failed_steps"] + second["failed_steps"] > 0
    for each in (first, second):
        each.loc[incomplete, each.columns.difference([*WITH_COLLAPSES, "risk"])] = np.nan
    design = this.plan.design(this.series.inputs or this.series.snapshot.inputs)
    names = [name.replace("risk", "probability") for name in first]
    figures, index = np.array([second, first]), pd.Index(["other", "this"])
    moved = Paired(figures, design.draws().replicate, index, names, this.is_certain).change_of(1, 0)
    columns = {"this": first.mean(), "other": second.mean(), "difference": moved.value}
    columns |= {"ci_low": moved.ci_low, "ci_high": moved.ci_high}
    columns["std"] = (first - second).std(ddof=int(len(first) > 1))
    table = pd.DataFrame(columns | quantiles_of((first - second).to_numpy())).rename_axis("metric")
    table.attrs["incomplete"] = int(incomplete.sum())
    return table
