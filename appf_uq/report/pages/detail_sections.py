"""The sections on controls, totals and single samples."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from appf_uq.base.page.markup import Html, joined, slot, table, tag
from appf_uq.base.words import counted
from appf_uq.model.starts import NAMED_STARTS
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.report.words.assumptions import power_prefix
from appf_uq.report.words.figures import estimate, failure_note, number
from appf_uq.report.words.phrases import percent, value_words, worst_words

_KEYS_SHOWN = 8
_WORST_SHOWN = 3
_FAILED_SHOWN = 10
_TOTALS = {
    "head_kw": "Power into the feeder (kW)",
    "head_kvar": "Reactive power into the feeder (kvar)",
    "loss_kw": "Losses (kW)",
    "curtailed_kw": "Curtailed PV power (kW)",
}


def controls(result: ExplainedRun) -> Html | None:
    summary = result.controls()
    if summary.empty:
        return None
    note = None
    if result.study.controls == "frozen":
        note = failure_note(result.failed_count, result.samples)
        lead = "The controls were held still. The last column is the chance that one would act."
        headings = ["Control", "Base case", "Held at", "Would move"]
        moves = _risks_under(summary, "would_move_")
        rows = [
            [name, f"{row['base']:.0f}", f"{row['start']:.0f}", estimate(moves.loc[name])]
            for name, row in summary.iterrows()
        ]
    else:
        lead = "Where the controls settled: tap numbers, and closed steps of capacitors."
        headings = ["Control", "Base case", "Start", "Mean", "Range", "Share by position"]
        rows = list(_position_rows(result, summary))
    return joined(
        tag("p.lead", lead), note, table("Controls", headings, rows, words=[5]), _starts(result)
    )


def _risks_under(table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    return table.filter(like=prefix).rename(columns=lambda name: name.removeprefix(prefix))


def _position_rows(result: ExplainedRun, summary: pd.DataFrame) -> Iterator[list[Any]]:
    shares = result.positions()["share"]
    regulators = len(result.feeder.regulators)
    for group in (summary.iloc[:regulators], summary.iloc[regulators:]):
        for name, row in group.iterrows():
            span = range(int(group["min"].min()), int(group["max"].max()) + 1)
            own = shares.get(name, {})
            bars = [
                tag(
                    "i",
                    style=f"height:{max(share / own.max(), 0.05) if share else 0:.0%}",
                    title=f"{position}: {percent(min(share, 1))}",
                )
                for position in span
                for share in [own.get(position, 0)]
            ]
            ends = [tag("small", str(position)) for position in (span[0], span[-1])]
            low, high = f"{row['min']:.0f}", f"{row['max']:.0f}"
            yield [
                name,
                f"{row['base']:.0f}",
                f"{row['start']:.0f}",
                f"{row['mean']:z.1f}",
                low if low == high else f"{low} to {high}",
                tag("span.positions", ends[0], tag("span", bars), ends[1]),
            ]


def _starts(result: ExplainedRun) -> Html | None:
    risks = result.explanation().start_dependence
    if risks is None:
        return None
    columns = {"Any violation": risks}
    if result.study.violates_already:
        columns["New or worsened"] = _risks_under(risks, "new_or_worsened_")
    used = result.study.start if isinstance(result.study.start, str) else "given"
    flags, note = {}, None
    if "failed" in risks and risks["failed"].any():
        note = "Failed samples count as violations."
        flags = {
            row.Index: tag("span.flag.doubt", f"{row.failed:,} of {row.samples:,} failed")
            for row in risks[risks["failed"] > 0].itertuples()
        }
    rows = [
        [
            joined(
                NAMED_STARTS.get(name, "the given state").capitalize(),
                tag("span.flag", "this study") if name == used else None,
                flags.get(name),
            ),
            *(estimate(column.loc[name]) for column in columns.values()),
        ]
        for name in risks.index
    ]
    return joined(
        tag("h3", "How much the start matters"),
        tag(
            "p.lead",
            "Controls have dead bands, so where they end depends on where they start. These "
            "risks come from a smaller run of their own, with the same draws for each start. "
            "The answer at the top adds their differences to the risk of the whole run.",
        ),
        tag("p.note.failures", note) if note else None,
        tag("div.narrow", table("Risk by start", ["Controls start from", *columns], rows)),
    )


def totals(result: ExplainedRun) -> Html:
    statistics = result.statistics("totals", quantiles=(0.05, 0.5, 0.95))
    columns = ["min", "q05", "q50", "mean", "q95", "max"]
    prefix = power_prefix(result.feeder)
    statistics /= 1000 if prefix == "M" else 1
    rows = [
        [title.replace("(k", f"({prefix}"), *(number(value, like=row.abs().max()) for value in row)]
        for name, title in _TOTALS.items()
        if (row := statistics.loc[name, columns]).any() or name != "curtailed_kw"
    ]
    reverse = result.reverse_flow()
    lead = "Power into the feeder is positive. "
    if reverse.probability > 0:
        lead += f"It flows back with a chance of {percent(reverse.probability)}."
    else:
        lead += "It flowed back in no sample."
    headings = ["Quantity", "Lowest", "5%", "Median", "Mean", "95%", "Highest"]
    return joined(tag("p.lead", lead), slot("totals"), table("Totals", headings, rows))


def samples(result: ExplainedRun) -> Html:
    count = len(result.study.groups)
    shortened = tag("p.note", f"The first {_KEYS_SHOWN} of {count:,} inputs are shown.")
    return joined(
        _worst(result),
        tag("h3", "Failed samples"),
        _failed(result),
        shortened if count > _KEYS_SHOWN else None,
    )


def _worst(result: ExplainedRun) -> Html | None:
    worst = result.worst().groupby("limit", sort=False).head(_WORST_SHOWN)
    if worst.empty:
        return None
    rows = [
        [
            worst_words(limit, result.feeder).capitalize(),
            place,
            value_words(limit, value),
            str(sample),
        ]
        for (limit, sample), place, value in worst.iloc[:, :2].itertuples()
    ]
    headings, x = ["Extreme", "Place", "Value", "Sample"], worst.iloc[:, 2:].to_numpy(dtype=float)
    return joined(
        tag("p.lead", "The most extreme samples for each limit, and the inputs behind them."),
        _with_inputs(result, "Worst samples", headings, rows, x),
    )


def _failed(result: ExplainedRun) -> Html:
    rows = [
        [status, f"{count:,}", percent(count / result.samples)]
        for status, count in result.statuses.items()
    ]
    statuses = tag("div.narrow", table("Statuses", ["Solver's status", "Samples", "Share"], rows))
    if not result.failed_count:
        lead = "None: every sample has a solution."
        return joined(tag("p.lead", lead), statuses if len(rows) > 1 else None)
    failed = result.failed
    rows = [[str(sample), status] for sample, status in failed.iloc[:_FAILED_SHOWN, 0].items()]
    x = failed.iloc[:, 1:].to_numpy(dtype=float)
    lead = (
        f"No solution was found for {result.failed_count:,} of "
        f"{counted(result.samples, 'sample')}. Such samples are missing from every distribution "
        "on this page, and are usually the worst cases."
    )
    if len(x) > len(rows):
        lead += f" The first {len(rows)} are listed."
        x = np.vstack([x[: len(rows)], x.mean(axis=0)])
        rows.append([f"Mean of {len(failed):,} failed", ""])
    listed = _with_inputs(result, "Failed samples", ["Sample", "Status"], rows, x)
    return joined(tag("p.lead", lead), statuses, listed)


def _with_inputs(
    result: ExplainedRun, caption: str, headings: list[str], rows: list[list[str]], x: np.ndarray
) -> Html:
    """A table of samples, with a column for each key and a last row of typical inputs."""
    rows = [*rows, ["Typical inputs", *[""] * (len(headings) - 1)]]
    x = np.vstack([x, result.study.typical_inputs])
    for key, columns in list(result.study.groups.items())[:_KEYS_SHOWN]:
        headings = [*headings, key + f" (mean of {len(columns):,})" * (len(columns) > 1)]
        values = x[:, list(columns)].mean(axis=1)
        size = np.max(abs(values), where=np.isfinite(values), initial=0)
        rows = [[*row, number(at, like=size)] for row, at in zip(rows, values, strict=True)]
    return table(caption, headings, rows, words=[1])
