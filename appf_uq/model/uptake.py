"""DER that each customer may or may not adopt."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from appf_uq.base.arguments import is_number
from appf_uq.base.names import Patterns, listed
from appf_uq.grid.adding.der import DER, element_name
from appf_uq.grid.feeder import Feeder
from appf_uq.samplers import Marginal, Uniform, as_marginal
from appf_uq.samplers.laws.marginals import Atoms, PointMass


@dataclass(frozen=True, eq=False)
class Uptake:
    """An input that draws who adopts a DER. Make one with :func:`uptake`."""

    der: DER
    customers: str | tuple[str, ...]
    share: Marginal
    match_load: bool
    exclude: tuple[str, ...] = ()

    @property
    def share_varies(self) -> bool:
        return not isinstance(self.share, PointMass)

    def records(self, feeder: Feeder, key: str) -> list[DER]:
        """The DER of every customer who could adopt."""
        demand_kw = feeder.customers(self.customers, self.exclude)
        stem = self.der.name or key
        return [
            self.der.resized(
                demand_kw[customer] if self.match_load else abs(self.der.kw),
                customer=customer,
                name=element_name(f"{stem}_{customer.partition('.')[2]}"),
            )
            for customer in demand_kw
        ]

    def laws(self, key: str, elements: list[str]) -> dict[str, Marginal]:
        """By input: whether each adopts, or else the share and then each one's lot."""
        names = [f"{key}[{element}]" for element in elements]
        if self.share_varies:
            return {f"{key}[share]": self.share, **dict.fromkeys(names, Uniform(0, 1))}
        share = self.share.mean()
        adopts = Atoms(np.array([0.0, 1.0]), np.array([1 - share, 1.0]))
        return dict.fromkeys(names, adopts if 0 < share < 1 else self.share)


def uptake(
    der: DER,
    *,
    share: Any,
    customers: Patterns = "load.*",
    exclude: Patterns = (),
    match_load: bool = False,
) -> Uptake:
    """Let each of the ``customers`` have a copy of ``der`` with the chance ``share``.

    Who adopts is drawn anew in each sample or scenario, and ``share`` may be a distribution. With
    ``match_load``, a copy is as large as its customer's demand. Under the key ``"cars"``, the
    charger of ``load.home1`` is ``load.cars_home1``, which other inputs can vary.
    """
    if not isinstance(der, DER):
        raise ValueError(f"An uptake needs a DER such as uq.EVCharger(7.4), not {der!r}.")
    if der.bus or der.customer or der.connection:
        raise ValueError("The DER of an uptake takes no bus, customer or connection. Remove it.")
    if isinstance(share, str | bool) or (isinstance(share, float) and not is_number(share)):
        raise ValueError(f"share must be a number such as 0.3, or a distribution, not {share!r}.")
    law = as_marginal(share)
    low, high = law.support()
    if low == high and not 0 <= low <= 1:
        raise ValueError(f"share must lie from 0 to 1, such as 0.3 for 30%, not {low:g}.")
    if low < 0 or high > 1:
        raise ValueError(
            f"A share lies from 0 to 1, but this law goes from {low:g} to {high:g}. Bound it: "
            "Truncated(law, 0, 1), or min and max in a study file."
        )
    chosen = customers if isinstance(customers, str) else listed(customers)
    return Uptake(der, chosen, law, bool(match_load), listed(exclude))


def adopted(share: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """Sizes of 1 or 0. The mean lot gives the mean size, so that mean inputs give the mean load."""
    return np.where(lots == 0.5, share, np.heaviside(share - lots, share >= 1))


def with_uptakes(feeder: Feeder, inputs: Mapping[str, Any]) -> Feeder:
    """With all DER that could be adopted. A stored study's feeder has them already."""
    present = {record.element: record for record in feeder.der}
    for key, each in inputs.items():
        if not isinstance(each, Uptake):
            continue
        try:
            records = each.records(feeder, key)
            if other := [r.element for r in records if present.get(r.element, r) != r]:
                raise ValueError(
                    f"The feeder has another {other[0]} already. Use a feeder without it, or "
                    "another key."
                )
            feeder = feeder.with_der(r for r in records if r.element not in present)
        except ValueError as error:
            raise ValueError(f"Input {key!r}: {error}") from None
    return feeder
