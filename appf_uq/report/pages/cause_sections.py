"""The sections on what drives a result, and on the error of a surrogate."""

from typing import Any

import pandas as pd

from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.base.words import counted
from appf_uq.questions.causes.explanation import ExplainedRun
from appf_uq.questions.fits.cross_check import unrefuted
from appf_uq.report.drawing import palette
from appf_uq.report.drawing.dominance import dominance
from appf_uq.report.drawing.places import locate
from appf_uq.report.pages.blocks import Bar, bars, titled
from appf_uq.report.pages.violation_shares import main_shares
from appf_uq.report.words.figures import number
from appf_uq.report.words.phrases import EXTREME_WORDS, cross_check_words, percent, trusted_nodes
from appf_uq.surrogates import Sensitivity, Surrogate

_BARS_SHOWN = 8
_ROWS_SHOWN = 10
_CHECKS_SHOWN = 20


def causes(result: ExplainedRun) -> Html:
    explanation = result.explanation()
    found = explanation.causes
    if found is None:
        return tag("p.lead", " ".join(explanation.notes) or "The causes were not computed.")
    colours = _colours(result, found)
    cards = [
        tag("div.card", tag("h3", EXTREME_WORDS[limit].capitalize()), _bars(shares, colours))
        for limit, shares in found.by_limit.iterrows()
    ]
    accuracy = "No surrogate enters these shares or any risk on this page."
    lead = (
        "Each input's share in the variance of the feeder's extremes. To see which one dominates "
        "each bus, colour the map by main cause."
    )
    return joined(
        tag("p.lead", lead), tag("div.cards", cards), tag("p.note", f"{found.method} {accuracy}")
    )


def main_causes(result: ExplainedRun) -> Html | None:
    """The shares in the violation that the answer is about, or else in the main extreme."""
    if (found := result.explanation().causes) is None:
        return None
    title, shares = main_shares(result)
    if shares is None and (limit := result.main_limit or "undervoltage") in found.by_limit.index:
        title, shares = f"the spread of the {EXTREME_WORDS[limit]}", found.by_limit.loc[limit]
    if shares is None:
        return None
    return titled(f"Main causes: shares in {title}", _bars(shares, _colours(result, found)))


def _colours(result: ExplainedRun, found: Any) -> dict[str, str]:
    if len(found.by_limit.columns) <= len(palette.INPUTS):
        return dict(zip(map(str, found.by_limit.columns), palette.INPUTS, strict=False))
    dominant = dominance(result.feeder, found.by_node)
    return dict(zip(dominant.labels, dominant.colours, strict=True))


def _bars(shares: pd.Series, colours: dict[str, str]) -> Html:
    shares = shares.fillna(0).clip(0, 1).sort_values(ascending=False, kind="stable")
    if not shares.any():
        return tag("p.note", "It does not vary with any input.")
    rest = shares.iloc[_BARS_SHOWN:]
    more = f"And {len(rest):,} more, with {rest.max():.0%} at most."
    shown = (
        Bar(str(name), share, f"{share:.0%}", colours.get(str(name), palette.OTHER_INPUTS))
        for name, share in shares.head(_BARS_SHOWN).items()
    )
    return joined(bars(shown), tag("p.note", more) if len(rest) else None)


def sensitivities(result: ExplainedRun, found: Sensitivity | None) -> Html | None:
    if found is None:
        return None
    varying = locate(result.feeder, found.main.index)[1] & ~found.constant.to_numpy()
    if not varying.any():
        return tag("p.lead", "No voltage varies with any input.")
    nodes, untrusted = trusted_nodes(found.trusted[varying])
    varying &= found.main.index.isin(nodes)
    index_name, indices = next(iter(found.tables)), found.main[varying].fillna(0)
    means = {name: each[varying].mean() for name, each in found.tables.items()}
    wins, places, largest = indices.idxmax(axis=1).value_counts(), indices.idxmax(), indices.max()
    rows = [
        [
            str(name),
            *(number(mean[name], like=mean.abs().max()) for mean in means.values()),
            number(largest[name], like=largest.max()),
            places[name],
            f"{wins.get(name, 0):,}",
        ]
        for name in means[index_name].nlargest(_ROWS_SHOWN).index
    ]
    headings = [f"Mean {name}" for name in means] + [f"Largest {index_name}", "At node"]
    lead = f"Indices of {counted(len(indices), 'node voltage')}, by the method {found.method}."
    if len(indices.columns) > len(rows):
        lead += f" These are the leading {len(rows)} of {len(indices.columns):,} inputs."
    lead += f" {untrusted}" * bool(untrusted)
    doubts = []
    if index_name in found.margins and (margin := found.margins[index_name][varying].max().max()):
        doubts.append(f"The widest 95% interval is ±{margin:.2g}.")
    if unexplained := found.unexplained[varying].max():
        doubts.append(f"The surrogate misses at most {percent(unexplained)} of their variance.")
    if len(found.failed):
        doubts.append(f"{counted(len(found.failed), 'power flow')} failed and entered no index.")
    listed = table(
        "Sensitivity", ["Input", *headings, "Nodes it dominates"], rows, words=[len(headings)]
    )
    return joined(tag("p.lead", lead), listed, tag("p.note", " ".join(doubts)))


def salib(checked: pd.DataFrame | None) -> Html | None:
    if checked is None:
        return None
    shown = checked.sort_values(["agree", "surrogate"], ascending=[True, False]).head(_CHECKS_SHOWN)
    rows = [
        [
            *row.Index,
            f"{row.surrogate:z.3f}" + f" ± {row.surrogate_margin:.3f}" * bool(row.surrogate_margin),
            f"{row.salib:z.3f} ± {row.margin:.3f}",
            f"{row.tolerance:.3f}",
            _yes_or_no(row.agree),
            _yes_or_no(row.trusted),
        ]
        for row in shown.itertuples()
    ]
    lead = f"{cross_check_words(checked)} Disagreements come first, then the largest indices."
    headings = [
        "Node",
        "Input",
        "Index",
        "Surrogate",
        "SALib (95%)",
        "Tolerance",
        "Agree",
        "Trusted",
    ]
    return joined(tag("p.lead", lead), table("Cross-check", headings, rows, words=[1, 2, 6, 7]))


def _yes_or_no(good: bool) -> str:
    return "Yes" if good else tag("span.flag.alert", "No")


def surrogate_error(
    result: ExplainedRun, surrogate: Surrogate | None, checked: pd.DataFrame | None
) -> Html | None:
    if surrogate is None:
        return None
    is_phase = locate(result.feeder, surrogate.error.index)[1]
    rms, largest = surrogate.error[is_phase], surrogate.max_error[is_phase]
    spread = result.voltages(quantiles=())["std_pu"].reindex(rms.index)
    trusted = unrefuted(surrogate.trusted, checked)[is_phase]
    kind = "node" if result.feeder.is_balanced else "phase node"
    rows = [
        [
            node,
            f"{rms[node]:.1e}",
            f"{largest[node]:.1e}",
            number(spread[node]),
            _yes_or_no(trusted[node]),
        ]
        for node in largest.nlargest(_ROWS_SHOWN).index
    ]
    lead = (
        f"On samples that it was not fitted to, the surrogate errs by {(rms**2).mean() ** 0.5:.1e} "
        f"pu RMS over all nodes, and by {largest.max():.1e} pu at most. The risks on this page "
        "come from power flows and do not carry this error. These nodes have the largest errors."
    )
    note = (
        f"It is trusted at {trusted.sum():,} of {counted(len(trusted), kind)}. It is not "
        "where it misses over 5% of the variance, its mean or standard deviation may be off by "
        "over 5% of that deviation, or SALib disagrees, and nowhere if over 1% of its power flows "
        "failed."
    )
    headings = [
        "Node",
        "RMS error (pu)",
        "Largest error (pu)",
        "Standard deviation (pu)",
        "Trusted",
    ]
    listed = table("Surrogate error", headings, rows, words=[4])
    return joined(tag("p.lead", lead), listed, tag("p.note", note))
