"""The causes of the violations, in sentences and as a part of the page."""

from collections.abc import Iterator

import pandas as pd

from appf_uq.base.page.markup import Html, joined, table, tag
from appf_uq.model.criteria import LIMIT_NAMES
from appf_uq.questions.causes.explanation import ExplainedRun, broken_limits
from appf_uq.questions.causes.violation_causes import ViolationCauses
from appf_uq.questions.causes.violations import NEW, Violation
from appf_uq.report.words.phrases import EXTREME_WORDS, limit_words, percent

_KEYS_IN_SENTENCE = 3
_KEYS_IN_TABLE = 6
_SMALLEST_SHARE = 0.02
_NEARLY_CERTAIN = 0.95


def cause_sentences(result: ExplainedRun) -> Iterator[str]:
    """Shares in the violations come first. Those in the extremes' spread fill in for any gap."""
    causes = result.explanation().causes
    if causes is None:
        return
    broken = broken_limits(result)
    limits = sorted(broken or LIMIT_NAMES[:2], key=lambda name: name != result.main_limit)
    if (found := causes.violations) and result.study.criteria:
        yield from _sentences(found, "any")
        for limit in limits if len(broken) > 1 else ():
            yield from _sentences(found, limit)
        places = [each for each in _examined(found) if each.place and each.limit == limits[0]]
        yield from (_sentence(found, place) for place in places[:1] if broken)
        gaps = [limit for limit in broken if not _is_known(found, Violation(limit, "any"))]
        limits = list(dict.fromkeys(limits[:1] + gaps)) if broken else limits
    for limit in limits:
        if limit in causes.by_limit.index:
            shares = _leading(causes.by_limit.loc[limit])
            if named := [f"{key} {min(share, 1):.0%}" for key, share in shares.items()]:
                yield f"Share in the spread of the {EXTREME_WORDS[limit]}: {', '.join(named)}."


def main_shares(result: ExplainedRun) -> tuple[str, pd.Series | None]:
    causes = result.explanation().causes
    if causes and (found := causes.violations) and result.study.criteria:
        for kind in (NEW, "any")[not result.study.violates_already :]:
            if _is_known(found, violation := Violation("any", kind)):
                return _name(violation), found.shares.loc[violation]
    return "", None


def violation_table(result: ExplainedRun) -> Html | None:
    causes = result.explanation().causes
    if causes is None or (found := causes.violations) is None or not result.study.criteria:
        return None
    ranked = found.shares.max().sort_values(ascending=False, kind="stable").index
    keys = ranked[:_KEYS_IN_TABLE]
    existing = {each.name for each in result.study.criteria if each.existing.any()}
    existing |= {"any"} if existing else set()
    shown = [each for each in _examined(found) if each.kind != NEW or each.limit in existing]

    def cell(violation: Violation, key: str) -> Html:
        share = tag("b", f"{found.shares.loc[violation, key]:.0%}")
        return joined(share, " ", tag("small", _interval(found, violation, key)))

    rows = [
        [_title(each), percent(found.events.loc[each, "probability"])]
        + [cell(each, key) for key in keys]
        for each in shown
        if _is_known(found, each)
    ]
    lead = (
        "Each input's share in whether a violation happens, with its 95% interval. It can differ "
        "much from the input's share in the variance, which follows."
    )
    if len(ranked) > len(keys):
        lead += f" These are the leading {len(keys)} of {len(ranked):,} inputs."
    headings = ["Violation", "Rough chance", *map(str, keys)]
    return joined(
        tag("p.lead", lead),
        table("Causes of the violations", headings, rows) if rows else None,
        (tag("p.note", note) for each in shown for note in _note(found, each)),
        tag("p.note", found.method),
    )


def _sentences(found: ViolationCauses, limit: str) -> Iterator[str]:
    whole, new = Violation(limit, "any"), Violation(limit, NEW)
    if _is_known(found, whole):
        yield _sentence(found, whole)
    yield from _note(found, whole)
    chances = found.events["probability"]
    if chances[whole] > max(_NEARLY_CERTAIN, chances[new]) and _is_known(found, new):
        yield _sentence(found, new)


def _sentence(found: ViolationCauses, violation: Violation) -> str:
    shares = _leading(found.shares.loc[violation])
    named = [
        f"{key} {share:.0%}" + f" ({_interval(found, violation, key)})" * (found.low.shape[1] > 1)
        for key, share in shares.items()
    ]
    each = f"no input has {_SMALLEST_SHARE:.0%}"
    return f"Share in {_name(violation)}: {', '.join(named) or each}."


def _note(found: ViolationCauses, violation: Violation) -> Iterator[str]:
    if note := found.events.loc[violation, "note"]:
        yield f"{_title(violation)}: {note}"


def _examined(found: ViolationCauses) -> list[Violation]:
    return [Violation(*labels) for labels in found.events.index]


def _is_known(found: ViolationCauses, violation: Violation) -> bool:
    return bool(found.shares.loc[violation].notna().all())


def _leading(shares: pd.Series) -> pd.Series:
    return shares[shares >= _SMALLEST_SHARE].nlargest(_KEYS_IN_SENTENCE)


def _interval(found: ViolationCauses, violation: Violation, key: str) -> str:
    return f"{found.low.loc[violation, key]:.0%} to {found.high.loc[violation, key]:.0%}"


def _name(violation: Violation) -> str:
    limit, kind, place = violation
    new = "new or worsened " * (kind == NEW)
    what = f"any {new}violation" if limit == "any" else new + limit_words(limit)
    return f"{what} at {place}" if place else what


def _title(violation: Violation) -> str:
    name = _name(violation)
    return name[0].upper() + name[1:]
