"""What readings tell, on the page."""

from dataclasses import replace

import numpy as np
import pandas as pd

from appf_uq.base.page.markup import Html, table
from appf_uq.base.words import counted
from appf_uq.questions.findings import Findings
from appf_uq.report.pages import blocks
from appf_uq.report.pages.blocks import Bar, Tile, column, on_map, risk_tile
from appf_uq.report.pages.page import Page, findings_page
from appf_uq.report.words import estimates as words
from appf_uq.report.words.phrases import chance, percent

_BARS = 6
_VOLTAGES = {"mean_pu": "Mean", "low_pu": "2.5%", "high_pu": "97.5%"}
_VOLTAGES |= {"std_pu": "Spread", "std_before_pu": "Spread before"}


def estimate_page(found: Findings) -> Page:
    times, outline = found.tables["times"], words.estimate_outline(found)
    row, voltages = times.loc[words.shown_time(found)], words.at_time(found, "voltages")
    voltages, meters = voltages[voltages["mean_pu"] > 0], words.at_time(found, "next_meters")
    pinned = words.pinned(found)["narrowed_by"].head(_BARS)
    columns = [
        column(f"{title}, pu", map("{:.4f}".format, voltages[name]), voltages[name])
        for name, title in _VOLTAGES.items()
    ]
    next_bars = (
        Bar(on_map(place), share, percent(share))
        for place, share in meters["explains"].head(_BARS).items()
    )
    by_time = (
        [time, own["reason"] or chance(own), f"{np.nan_to_num(own['left_out']):.0f}"]
        for time, own in times.iterrows()
    )
    each_time = table("Times", ["Time", "Risk", "Readings left out"], by_time)
    return findings_page(
        replace(found, assumptions=outline.assumptions),
        outline,
        kind="Estimate from readings",
        heading=counted(len(words.at_time(found, "readings")), "reading"),
        tiles=[
            risk_tile(f"Risk given the readings {row.name}".strip(), row),
            Tile("Risk before", percent(found.facts["risk_before"][0])),
            Tile("Readings left out", f"{row['left_out']:.0f}", "", bool(row["left_out"])),
        ],
        reasons=[
            blocks.titled(
                "Inputs whose spread fell, and by how much",
                blocks.bars(Bar(name, v, percent(v)) for name, v in pinned.items()),
            ),
            blocks.titled("Where one more meter explains most", blocks.bars(next_bars)),
        ],
        data={
            "layers": _layers(voltages),
            "first": voltages["std_pu"].idxmax(),
            "unlisted": "It has no voltage.",
        },
        sections=[
            ("Times", "Each time", each_time if len(times) > 1 else None),
            ("Voltages", "Voltages", blocks.place_list("Voltages", voltages.index, *columns)),
            ("Readings", "Readings", _readings(words.at_time(found, "readings"))),
        ],
    )


def _layers(voltages: pd.DataFrame) -> list[dict[str, object]]:
    """Both have one scale."""
    spreads = 100 * voltages[["std_pu", "std_before_pu"]]
    scale = spreads.to_numpy().ravel()
    return [
        blocks.layer(name, f"Standard deviation of the voltage {name.lower()}", own, "%", scale)
        for name, (_, own) in zip(("After", "Before"), spreads.items(), strict=True)
    ]


def _readings(judged: pd.DataFrame) -> Html:
    judged = judged.sort_values("off_by", key=abs, ascending=False)
    rows = (
        [
            place,
            own["quantity"],
            *(f"{own[name]:.5g}".replace("nan", "") for name in ("value", "expected")),
            f"{own['off_by']:+.1f}".replace("+nan", ""),
            "Used" if own["used"] else "Left out",
        ]
        for place, own in judged.iterrows()
    )
    titles = ["Place", "Quantity", "Read", "Expected from the others", "Deviations off", "Verdict"]
    return table("Readings", titles, rows)
