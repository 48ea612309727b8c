"""The risk by asset class, in words and as a table, for runs and time series alike."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.report.words.figures import estimate
from appf_uq.report.words.phrases import limit_words, percent, rounded, value_words

CLASS_TITLES = {
    "substation": "Substation",
    "primary": "Primary",
    "service_transformer": "Service transformers",
    "secondary": "Secondary",
}


def known(classes: pd.DataFrame) -> pd.DataFrame:
    """A stored result may lack the counts."""
    return classes[classes["probability"].notna()]


def class_risks(classes: pd.DataFrame, prefix: str = "") -> str:
    """Such as ``substation 35%, primary 0%``."""
    risks = known(classes)[f"{prefix}probability"].items()
    return ", ".join(f"{CLASS_TITLES[name].lower()} {percent(risk)}" for name, risk in risks)


def _assets(row: Any) -> str:
    return "unknown" if pd.isna(row.expected_assets) else rounded(row.expected_assets)


def class_sentences(classes: pd.DataFrame) -> Iterator[str]:
    """None if no sample has a solution."""
    for row in classes[classes["expected_assets"].notna()].itertuples():
        title = CLASS_TITLES[str(row.Index)]
        if not (row.probability or row.existing_assets):
            yield f"{title}: no violation at {counted(row.assets, 'asset')}."
            continue
        risk = percent(row.probability)
        count = f"{rounded(row.expected_assets)} of {row.assets:,} assets"
        if row.existing_assets:
            risk += f", new {percent(row.new_probability)}"
            risk += f", new or worse {percent(row.new_or_worsened_probability)}"
            count += f", {rounded(row.new_expected_assets)} new"
            count += f", {row.existing_assets:,} in the base case"
        worst = f" Worst: {worst_words(row)}." if row.worst_place else ""
        yield f"{title}: {risk}; expected {count}.{worst}"


def worst_words(row: Any) -> str:
    if hasattr(row, "worst_value_pu"):
        value = value_words(row.worst_limit, row.worst_value_pu)
        how = f"in {percent(row.worst_probability)}, to {value}"
    else:
        how = f"for {rounded(row.worst_mean_hours)} h"
    existing = " (existing)" * (row.worst_kind == "existing")
    return f"{row.worst_place}, {limit_words(row.worst_limit)} {how}{existing}"


def class_markup(classes: pd.DataFrame) -> Html | None:
    if (classes := known(classes)).empty:
        return None
    has_existing = bool(classes["existing_assets"].any())
    new = classes.filter(regex="^new_(?!or_)").rename(
        columns=lambda name: name.removeprefix("new_")
    )
    headings = ["Asset class", "Risk", "Violated assets, on average"]
    headings += ["Risk of a new violation", "New", "In the base case"] * has_existing
    rows = []
    for row, own in zip(classes.itertuples(), new.itertuples(), strict=True):
        cells = [estimate(row), f"{_assets(row)} of {row.assets:,}"]
        cells += [
            estimate(own),
            _assets(own),
            f"{row.existing_assets:,}",
        ] * has_existing
        worst = worst_words(row) if row.worst_place and pd.notna(row.expected_assets) else ""
        rows.append([CLASS_TITLES[str(row.Index)], *cells, worst])
    listed = table("By asset class", [*headings, "Worst place"], rows, words=(len(headings),))
    return joined(listed, tag("p.note", "An asset is a bus, a line or a transformer."))
