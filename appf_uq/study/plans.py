"""What ``plans``, ``outages``, ``choose`` and ``flexible`` return."""

from typing import Any

import pandas as pd

from appf_uq.base.storage import Format
from appf_uq.grid.zones import ASSET_CLASSES
from appf_uq.questions.plans.trials import BY_CLASS
from appf_uq.report.pages import plans as pages
from appf_uq.report.words import plans as words
from appf_uq.samplers import Estimate
from appf_uq.study.findings import FindingsResult

_FIRST = ["probability", "ci_low", "ci_high", "expected_violations", "unserved_kw", "loss_kw"]
_PARTS = "", "_change", "_change_ci_low", "_change_ci_high"


class _Compared(FindingsResult):
    @property
    def _whole(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def table(self) -> pd.DataFrame:
        """A row for the feeder ``"as is"``, and one for each alternative.

        Each figure's ``_change`` from the first row has a paired interval. A sample without a
        solution counts in the probabilities, and is left out of the other figures.
        """
        by_class = {name + part for name in BY_CLASS for part in _PARTS}
        others = [name for name in self._whole if name not in {*by_class, *_FIRST}]
        return self._whole[_FIRST + others].copy()

    def by_class(self) -> pd.DataFrame:
        """The risk and the expected number of violated assets, by alternative and asset class."""
        names = {"probability": "probability", "violations": "expected_violations"}
        tables = {
            own: pd.DataFrame(
                {
                    new + p: self._whole[f"{own}_{old}{p}"]
                    for old, new in names.items()
                    for p in _PARTS
                }
            )
            for own in ASSET_CLASSES
        }
        return pd.concat(tables, names=["asset_class"]).swaplevel().loc[self._whole.index]

    def to_tables(self) -> dict[str, pd.DataFrame]:
        first = {next(iter(self.tables)): self.table(), "by_class": self.by_class()}
        return first | {name: t for name, t in super().to_tables().items() if name not in first}


class Plans(_Compared):
    """Print it for a summary. The table's ``alike`` names the plans that cannot be told apart."""

    FORMAT = Format("appf-uq plans", 1)
    outline, _page = words.plans_outline, pages.plans_page

    def places(self) -> pd.DataFrame:
        """The risk by (plan, place, limit), highest first, wherever a sample violates."""
        return self.tables["places"].copy()


class Outages(_Compared):
    """Print it for a summary. The rows are ranked by unserved load, and then by violations."""

    FORMAT = Format("appf-uq outages", 1)
    outline, _page = words.outages_outline, pages.outages_page


class Choice(_Compared):
    """Print it for a summary. Its table and its risk are from fresh samples."""

    FORMAT = Format("appf-uq choice", 1)
    outline, _page = words.choice_outline, pages.choice_page

    @property
    def settings(self) -> dict[str, Any]:
        """By name. They serve as a plan."""
        return dict(self.facts["settings"])

    @property
    def meets(self) -> bool:
        """Whether fresh samples confirm the bound. If not, the settings are the nearest."""
        return self.facts["meets"]

    @property
    def risk(self) -> Estimate:
        return Estimate(*self.facts["risk"])

    @property
    def cost(self) -> float:
        return float(self._whole.loc["chosen", "cost"])

    def trade_off(self) -> pd.DataFrame:
        """The trials that no cheaper one beats in risk. These risks are the search's own."""
        return self.tables["trials"].query("efficient").drop(columns=["efficient", "error"])


class FlexibleConnection(FindingsResult):
    """Print it for a summary."""

    FORMAT = Format("appf-uq flexible connection", 1)
    outline, _page = words.flexible_outline, pages.flexible_page

    @property
    def fixed_cap_kw(self) -> float:
        """The one limit that keeps the criteria at every step, but for the accepted risk."""
        return self.facts["fixed_cap_kw"]

    def curtailment(self) -> pd.DataFrame:
        """The kWh a year lost to a limit set at each step, to ``limits`` and to the cap."""
        return self.tables["curtailment"].copy()

    def limits(self) -> pd.DataFrame:
        """For each hour of the series: the limit at the accepted risk, its median, and the power
        that the plant would have.
        """
        return self.tables["limits"].copy()

    def limits_by_hour(self) -> pd.DataFrame:
        """The same by hour of the day, with the lowest limit of any day."""
        return self.tables["limits_by_hour"].copy()
