"""Plans, outages, a choice of settings and a flexible connection, in plain words."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from appf_uq.base.words import counted, listing
from appf_uq.questions.findings import Findings
from appf_uq.questions.plans.alternatives import AS_IS
from appf_uq.report.words.figures import number
from appf_uq.report.words.phrases import Outline, chance, cost_words, percent, rounded

_SHOWN = 5
TITLES = {
    "probability": "Risk",
    "new_or_worsened_probability": "Risk of new or worse",
    "collapse_probability": "Risk of collapse",
    "expected_violations": "Violated assets",
    "violation_hours": "Hours in violation",
    "unserved_kw": "Unserved, kW",
    "loss_kw": "Losses, kW",
    "curtailed_kw": "Curtailed, kW",
    "tap_operations": "Tap steps",
    "peak_kw": "Peak supply, kW",
    "overdrawn_kwh": "Battery energy past the reserve, kWh",
}
_DECIDING = ["unserved_kw", "probability", "violation_hours", "collapse_probability"]
_DECIDING += ["expected_violations", "new_or_worsened_probability"]
_NOISE = 1e-5
"""A change of a power by this share is the solver's."""
_COLLAPSES = (
    "Samples without a solution count as violations, and are left out of the other figures: {}."
)


def telling(table: pd.DataFrame) -> list[str]:
    """The figures that are not zero throughout, and say more than the risk does."""
    same = bool(table["probability"].equals(table["new_or_worsened_probability"]))
    names = [name for name in TITLES if name in table and table[name].abs().max() > 1e-6]
    return [
        "probability",
        *(n for n in names if n not in ["probability", *["new_or_worsened_probability"] * same]),
    ]


def level_words(row: Any, name: str) -> str:
    return percent(row[name]) if name.endswith("probability") else number(row[name])


def change_words(row: Any, name: str) -> str:
    """With its interval. Changes of a risk are in percentage points."""
    scale, unit = (100, " points") if name.endswith("probability") else (1, "")
    value, low, high = (scale * row[f"{name}_change{end}"] for end in ("", "_ci_low", "_ci_high"))
    if pd.isna(value):
        return "unknown"
    if name.endswith("_kw") and max(abs(low), abs(high)) < _NOISE * abs(row[name]):
        return "no change"
    like = 10 * max(abs(low), abs(high))
    value, low, high = (
        ("+" if each > 0 else "") + number(each, like=like) for each in (value, low, high)
    )
    return f"{value}{unit}" + f" ({low} to {high})" * (low != high)


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """The best first. Serving the load comes before any risk."""
    sheds = (table["unserved_kw_change_ci_low"] > 0) | (table["unserved_kw_change_ci_high"] < 0)
    keys = [
        "sheds",
        "probability",
        "violation_hours",
        "collapse_probability",
        "expected_violations",
    ]
    table = table.assign(sheds=sheds * table["unserved_kw_change"])
    return table.sort_values([key for key in keys if key in table], kind="stable")


def _clearly(row: Any, end: str) -> list[str]:
    """The figures whose interval shows a fall at its "high" end, or a rise at its "low" one."""
    sign = 1 if end == "low" else -1
    return [n for n in _DECIDING if sign * row.get(f"{n}_change_ci_{end}", 0) > 0]


def best_plan(table: pd.DataFrame) -> pd.Series:
    """The first that is clearly better than the feeder as it is, in what decides its rank."""
    for name, row in ranked(table).iterrows():
        falls, rises = _clearly(row, "high"), _clearly(row, "low")
        leads = falls and min(falls + rises, key=_DECIDING.index) in falls
        if name == AS_IS or leads:
            return row
    raise AssertionError("The feeder as it is has a row.")


def _chance(row: Any) -> str:
    return chance(row) if row["ci_low"] < row["ci_high"] else percent(row["probability"])


def _row_words(table: pd.DataFrame, name: str) -> str:
    row = table.loc[name]
    parts = [
        f"{TITLES[each].lower().replace(', kw', ' in kW')} {level_words(row, each)}"
        + f", {change_words(row, each)}" * bool(name != AS_IS and row[f"{each}_change"] != 0)
        for each in telling(table)
    ]
    cost = [f"cost {cost_words(row['cost'])}"] if pd.notna(row.get("cost")) else []
    return f"{name}: {'; '.join(parts + cost)}."


def _collapses(table: pd.DataFrame) -> Iterator[str]:
    if len(chances := table["collapse_probability"][table["collapse_probability"] > 0]):
        yield _COLLAPSES.format(
            listing([f"{n} {percent(p)}" for n, p in chances.nlargest(99).items()], 3)
        )


def _findings(found: Findings) -> tuple[str, ...]:
    return found.feeder.findings if found.feeder else ()


def plans_outline(found: Findings) -> Outline:
    table = found.tables["plans"]
    best, as_is = best_plan(table), table.loc[AS_IS]
    alike = [name for name in best["alike"].split("; ") if name not in ("", AS_IS)]
    if best.name == AS_IS:
        headline = (
            f"No plan is clearly better than the feeder as it is, whose risk is {_chance(as_is)}."
        )
    else:
        headline = (
            f"The best plan is {best.name!r}: a risk of {_chance(best)} and "
            f"{rounded(best['expected_violations'])} violated assets, against "
            f"{percent(as_is['probability'])} and {rounded(as_is['expected_violations'])} as is."
        )
        if "unserved_kw" in _clearly(best, "high"):
            headline += f" It serves {rounded(-best['unserved_kw_change'])} kW more."
        if rises := [TITLES[name].lower() for name in _clearly(best, "low")]:
            headline += f" But it is worse in {listing(rises)}."
        headline += f" It cannot be told apart from {listing(alike)}." * bool(alike)
        if len(cheaper := table["cost"][alike][lambda cost: cost < best["cost"]]):
            headline += f" Of those, {cheaper.idxmin()!r} costs least."
    ties = [
        f"{name} and {other}"
        for k, (name, others) in enumerate(table["alike"].items())
        for other in table.index[k + 1 :]
        if other in others.split("; ")
    ]
    notes = [*_collapses(table)]
    if ties:
        notes += [
            f"These cannot be told apart in risk, violated assets or unserved load: "
            f"{listing(ties, 6, '; ')}."
        ]
    changes = table[[f"{name}_change" for name in telling(table)]].iloc[1:]
    if len(idle := changes.index[(changes == 0).all(axis=1)]):
        notes.insert(
            0,
            f"These change no figure at all, so check what they say: {listing(list(idle))}. A "
            "seasonal rating, for one, takes the place of NormAmps.",
        )
    if "overdrawn_kwh" in telling(table):
        notes += [
            "As in OpenDSS, batteries keep their power to the end of a step, and so give energy "
            "past their reserve. Shorter steps reduce that."
        ]
    if len(shedding := table.index[table["unserved_kw_change_ci_low"] > 0]):
        notes += [f"These cut load off, and so rank last: {listing(list(shedding))}."]
    rows = [_row_words(table, name) for name in ranked(table).index]
    sections = {"": (), "Each plan, with its changes and their 95% intervals": rows, "Note": notes}
    return Outline(headline, sections, _findings(found), found.assumptions)


def outages_outline(found: Findings) -> Outline:
    table = found.tables["outages"]
    rest = table.iloc[1:]
    cutting = rest[rest["unserved_kw_change"] > 0]
    is_worse = (rest["expected_violations_change_ci_low"] > 0) | (
        rest["collapse_probability_change_ci_low"] > 0
    )
    worse = rest[is_worse].sort_values("violation_rank")
    headline = f"Of {counted(len(rest), 'outage')}, {len(cutting):,} cut load off"
    if len(cutting):
        headline += (
            f", at most {rounded(cutting['unserved_kw_change'].iloc[0])} kW by {cutting.index[0]}"
        )
    headline += f", and {len(worse):,} clearly add violations"
    headline += f", most of all {worse.index[0]}." if len(worse) else "."
    sections = {
        "": [_row_words(table, AS_IS)],
        "Most unserved load": [
            f"{name}: {rounded(kw)} kW." for name, kw in cutting["unserved_kw"].head(_SHOWN).items()
        ],
        "Most violations": [_row_words(table, name) for name in worse.index[:_SHOWN]],
        "Note": [
            "What loses its supply counts as unserved, and not as violated.",
            *_collapses(table),
        ],
    }
    return Outline(headline, sections, _findings(found), found.assumptions)


def settings_words(found: Findings) -> str:
    return ", ".join(f"{name} = {value}" for name, value in found.facts["settings"].items())


def choice_outline(found: Findings) -> Outline:
    facts, table, trials = found.facts, found.tables["plans"], found.tables["trials"]
    value, low, high = facts["risk"]
    what = "The risk" if facts["kind"] == "any" else "The risk of a new or worse violation"
    risk = f"{what} is {percent(value)} ({percent(low)} to {percent(high)})"
    risk += f" on {facts['samples']:,} fresh samples"
    bound = f"{100 * facts['bound']:g}%"
    if facts["meets"]:
        headline = f"Choose {settings_words(found)}. {risk}, which is under the bound of {bound}."
    else:
        verdict = "is shown to keep" if low <= facts["bound"] else "that was tried keeps"
        headline = f"No setting {verdict} the risk under {bound}. "
        headline += f"The nearest is {settings_words(found)}. {risk}."
        figure = "probability" if facts["kind"] == "any" else "new_or_worsened_probability"
        if table.loc["chosen", f"{figure}_change_ci_low"] > 0:
            headline += f" The present settings do better, at {percent(table.loc[AS_IS, figure])}."
    if facts.get("without_effect"):
        headline += " But no setting changes any figure, so check them. A tie takes :closed."
    if not facts.get("settled", True):
        headline += " The search was still improving when it stopped, so raise max_trials."
    notes = [*_collapses(table)]
    if len(errors := trials["error"][trials["error"] != ""]):
        notes += [
            f"{len(errors):,} of {counted(len(trials), 'trial')} had to be left out. "
            f"{errors.iloc[0]}"
        ]
    if (
        not facts["meets"]
        and table.loc[AS_IS, "probability"] > table.loc[AS_IS, "new_or_worsened_probability"]
    ):
        notes += [
            "The base case has violations. To bound only the others, set kind to new_or_worsened."
        ] * (facts["kind"] == "any")
    front = trials[trials["efficient"]]
    front = front.iloc[:: -(-len(front) // _SHOWN) or 1]
    minimised = found.assumptions["Cost"].rstrip(".")
    sections = {
        "": [_row_words(table, name) for name in table.index[::-1]],
        f"Cost ({minimised}) against risk, by the {len(trials):,} trials of the search": [
            f"A cost of {cost_words(row['cost'])} at a risk of {percent(row['probability'])}."
            for _, row in front.iterrows()
        ],
        "Note": notes,
    }
    return Outline(headline, sections, _findings(found), found.assumptions)


def energy_words(row: Any) -> str:
    lost, low, high = (
        rounded(row[name]) for name in ("curtailed_kwh_per_year", "ci_low", "ci_high")
    )
    ends = f" ({low} to {high})" * bool(row["ci_low"] < row["ci_high"] < float("inf"))
    return f"{lost} kWh a year{ends}, or {percent(row['curtailed_share'])}"


def flexible_outline(found: Findings) -> Outline:
    facts, lost = found.facts, found.tables["curtailment"]
    headline = (
        f"With a limit set at each step, {facts['plant']} of {rounded(facts['kw'])} kW loses "
        f"{energy_words(lost.loc['flexible'])}. A fixed cap must be "
        f"{rounded(facts['fixed_cap_kw'])} kW, and loses {energy_words(lost.loc['fixed cap'])}."
    )
    if facts.get("under_clear_sky") or facts.get("is_steady"):
        how = "a clear sky every day" if facts["under_clear_sky"] else "one power day and night"
        headline += f" That is with {how}, since the plant has no profile."
    notes = list(facts["notes"])
    if facts["hours_left"]:
        notes.insert(
            0,
            f"{rounded(facts['hours_left'])} h of a scenario still have a new or worse violation, "
            "because the plant has left the controls elsewhere. No limit in those steps helps.",
        )
    if abs(facts["span_h"] - 8760) > 48:
        notes.insert(
            0, f"The energies are scaled to a year from the {facts['span_h']:,g} h of the series."
        )
    schedule = (
        f"Hourly limits that are fixed in advance lose {energy_words(lost.loc['hourly schedule'])}."
    )
    return Outline(headline, {"": [schedule], "Note": notes}, _findings(found), found.assumptions)
