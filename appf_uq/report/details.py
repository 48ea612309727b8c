"""The sections on causes, controls, totals and single samples."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from appf_uq.report import palette
from appf_uq.report.dominance import dominance
from appf_uq.report.markup import Html, joined, slot, table, tag
from appf_uq.report.wording import LIMIT_TITLES, estimate, number
from appf_uq.study.answer import EXTREME_WORDS, percent, value_words
from appf_uq.study.assumptions import counted
from appf_uq.study.starts import NAMED_STARTS

if TYPE_CHECKING:
    import pandas as pd

    from appf_uq.study.result import Result

_BARS_SHOWN = 8
_KEYS_SHOWN = 8
_WORST_SHOWN = 3
_FAILED_SHOWN = 10
_TOTALS = {
    "head_kw": "Power from the source (kW)",
    "head_kvar": "Reactive power from the source (kvar)",
    "loss_kw": "Losses (kW)",
    "curtailed_kw": "Curtailed PV power (kW)",
}


def causes(result: "Result") -> Html:
    explanation = result.explanation()
    found = explanation.causes
    if found is None:
        return tag("p.lead", " ".join(explanation.notes) or "The causes were not computed.")
    colours: dict[str, str] = {}
    if not found.by_node.empty:
        dominant = dominance(result.feeder, found.by_node)
        colours = dict(zip(dominant.labels, dominant.colours, strict=True))
    if len(found.by_limit.columns) <= len(palette.INPUTS):
        colours = dict(zip(map(str, found.by_limit.columns), palette.INPUTS, strict=False))
    cards = [
        tag("div.card", tag("h3", EXTREME_WORDS[limit].capitalize()), _bars(shares, colours))
        for limit, shares in found.by_limit.iterrows()
    ]
    errors = [
        f"{error:.2g} pu {kind}"
        for kind, error in (("RMS", found.rms_error_pu), ("at most", found.max_error_pu))
        if error is not None
    ]
    accuracy = (
        f"On samples that it was not fitted to, the surrogate's voltages err by "
        f"{' and '.join(errors)}. Only these shares use it: every risk comes from power flows."
        if errors
        else "No surrogate was used."
    )
    return joined(
        tag(
            "p.lead",
            "Each input's share in the variance of the feeder's extremes. To see which one "
            "dominates each bus, colour the map by main cause.",
        ),
        tag("div.cards", cards),
        tag("p.note", tag("b", "Method. "), found.method),
        tag("p.note", tag("b", "Surrogate error. "), accuracy),
    )


def _bars(shares: "pd.Series", colours: dict[str, str]) -> Html:
    shares = shares.fillna(0).clip(0, 1).sort_values(ascending=False, kind="stable")
    if not shares.any():
        return tag("p.note", "It does not vary with any input.")
    bars = []
    for name, share in shares.head(_BARS_SHOWN).items():
        colour = colours.get(str(name), palette.OTHER_INPUTS)
        bar = tag("span.track", tag("i", style=f"width:{share:.1%};background:{colour}"))
        bars.append(tag("div.bar", tag("span", str(name)), bar, tag("b", f"{share:.0%}")))
    if len(rest := shares.iloc[_BARS_SHOWN:]):
        bars.append(tag("p.note", f"And {len(rest):,} more, with {rest.iloc[0]:.0%} at most."))
    return joined(bars)


def controls(result: "Result") -> Html | None:
    summary = result.controls()
    if summary.empty:
        return None
    if result.study.controls == "frozen":
        lead = "The controls were held still. The last column is the chance that one would act."
        headings = ["Control", "Base case", "Held at", "Would move"]
        moves = summary.filter(like="would_move_").rename(columns=lambda name: name[11:])
        rows = [
            [name, f"{row['base']:.0f}", f"{row['start']:.0f}", estimate(moves.loc[name])]
            for name, row in summary.iterrows()
        ]
    else:
        lead = "Where the controls settled: tap numbers, and closed steps of capacitors."
        headings = ["Control", "Base case", "Start", "Mean", "Range", "Share by position"]
        rows = list(_position_rows(result, summary))
    return joined(
        tag("p.lead", lead), table("Controls", headings, rows, words=[5]), _starts(result)
    )


def _position_rows(result: "Result", summary: "pd.DataFrame") -> Iterator[list[Any]]:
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


def _starts(result: "Result") -> Html | None:
    risks = result.explanation().start_dependence
    if risks is None:
        return None
    columns = {"Any violation": risks}
    if any(check.existing.any() for check in result.study.checks):
        prefix = "new_or_worsened_"
        columns["New or worsened"] = risks.filter(like=prefix).rename(
            columns=lambda name: name.removeprefix(prefix)
        )
    used = result.study.start if isinstance(result.study.start, str) else "given"
    rows = [
        [
            joined(
                NAMED_STARTS.get(name, "the given state").capitalize(),
                tag("span.flag", "this study") if name == used else None,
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
            "risks come from a smaller run of their own, with the same draws for each start.",
        ),
        table("Risk by start", ["Controls start from", *columns], rows),
    )


def totals(result: "Result") -> Html:
    statistics = result.statistics("totals", quantiles=(0.05, 0.5, 0.95))
    columns = ["min", "q05", "q50", "mean", "q95", "max"]
    rows = [
        [title, *(number(value, like=row.abs().max()) for value in row)]
        for name, title in _TOTALS.items()
        if (row := statistics.loc[name, columns]).any() or name != "curtailed_kw"
    ]
    reverse = result.reverse_flow()
    lead = "Power from the source is positive. "
    if reverse.probability > 0:
        lead += f"It flows back with a chance of {percent(reverse.probability)}."
    else:
        lead += "It flowed back in no sample."
    headings = ["Quantity", "Lowest", "5%", "Median", "Mean", "95%", "Highest"]
    return joined(tag("p.lead", lead), slot("totals"), table("Totals", headings, rows))


def samples(result: "Result") -> Html:
    groups = result.study.groups
    keys = list(groups)[:_KEYS_SHOWN]
    headings = [key + f" (mean of {len(groups[key]):,})" * (len(groups[key]) > 1) for key in keys]

    def inputs(x: Any) -> list[str]:
        return [number(np.asarray(x, dtype=float)[list(groups[key])].mean()) for key in keys]

    typical = inputs(result.study.typical_inputs)
    parts: list[Any] = []
    worst = result.worst().groupby("limit", sort=False).head(_WORST_SHOWN)
    if len(worst):
        rows = [
            [LIMIT_TITLES[limit], row[0], value_words(limit, row[1]), str(sample), *inputs(row[2:])]
            for (limit, sample), row in zip(worst.index, worst.to_numpy(), strict=True)
        ]
        rows.append(["Typical inputs", "", "", "", *typical])
        parts += [
            tag("p.lead", "The most extreme samples for each limit, and the inputs behind them."),
            table(
                "Worst samples", ["Limit", "Place", "Value", "Sample", *headings], rows, words=[1]
            ),
        ]
    parts += [tag("h3", "Failed samples"), _failed(result, headings, inputs, typical)]
    if len(groups) > len(keys):
        parts.append(tag("p.note", f"The first {len(keys)} of {len(groups):,} inputs are shown."))
    return joined(parts)


def _failed(result: "Result", headings: list[str], inputs: Any, typical: list[str]) -> Html:
    rows: list[list[str]] = [
        [status, f"{count:,}", percent(count / result.samples)]
        for status, count in result.statuses.items()
    ]
    statuses = table("Solver's status", ["Solver's status", "Samples", "Share"], rows)
    if not result.failed_count:
        lead = tag("p.lead", "None: every sample has a solution.")
        return joined(lead, statuses if len(rows) > 1 else None)
    failed = result.failed
    x = failed.iloc[:, 1:].to_numpy(dtype=float)
    rows = [
        [str(sample), status, *inputs(values)]
        for sample, status, values in zip(
            failed.index, failed.iloc[:, 0], x[:_FAILED_SHOWN], strict=False
        )
    ]
    rows.append([f"Mean of {len(x):,} failed", "", *inputs(x.mean(axis=0))])
    rows.append(["Typical inputs", "", *typical])
    lead_words = (
        f"No solution was found for {counted(result.failed_count, 'sample')} of "
        f"{result.samples:,}. They are missing from every distribution on this page, and are "
        f"usually the worst cases.{f' The first {_FAILED_SHOWN} follow.' * (len(x) > _FAILED_SHOWN)}"
    )
    listed = table("Failed samples", ["Sample", "Status", *headings], rows, words=[1])
    return joined(tag("p.lead", lead_words), statuses, listed)
