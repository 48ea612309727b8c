"""What readings tell, in plain words."""

from typing import Any

import pandas as pd

from appf_uq.base.words import counted, listing
from appf_uq.model.readings.bad_data import left_out_words
from appf_uq.model.readings.chains import POOL
from appf_uq.questions.findings import Findings
from appf_uq.report.words.phrases import Outline, chance, percent

_SHOWN = 5
_PINNED = 0.2
"""A smaller fall of the spread may be one of chance."""


def shown_time(found: Findings) -> str:
    """That of the highest risk, and among equals the last."""
    return found.tables["times"]["probability"][::-1].idxmax()


def at_time(found: Findings, name: str) -> pd.DataFrame:
    return found.tables[name].xs(shown_time(found))


def pinned(found: Findings) -> pd.DataFrame:
    return at_time(found, "inputs").query(f"narrowed_by > {_PINNED}")


def correction_words(share: float, steps: float, memory: float) -> str:
    worth = POOL / max(memory, 0.03) ** 2
    return (
        f"Samples of the Gaussian update were worth {percent(share)} of exact ones. Each sample is "
        f"corrected by {counted(int(steps), 'step')} of a Markov chain. Runs of over {worth:,.0f} "
        "samples are less precise than their intervals say."
    )


def readings_words(study: Any) -> str:
    """For the assumptions of a study that has readings."""
    text = f"The inputs above are conditioned on {counted(len(study.readings), 'reading')}."
    if study.held:
        text += f" These stay where they were read: {listing(list(study.held))}."
    if chains := getattr(study.inputs, "chains", None):
        text += f" {correction_words(chains.first_share, chains.steps, chains.memory)}"
        text += f" {left_out_words(study.inputs.readings)}"
    return text.strip()


def estimate_outline(found: Findings) -> Outline:
    times, time = found.tables["times"], shown_time(found)
    row, judged = times.loc[time], found.tables["readings"].reset_index()
    before = percent(found.facts["risk_before"][0])
    headline = (
        f"Given the readings, the risk of a violation is {chance(row)}, against {before} before."
    )
    if len(times) > 1:
        answered = times["probability"].dropna()
        lead = f"{time} has the highest risk"
        if answered.nunique() == 1:
            lead = f"all have the same risk, and {time} is shown"
        if len(answered) < len(times):
            lead = f"{len(times) - len(answered):,} could not be answered. Of the others, {lead}"
        headline = f"Of {len(times):,} times, {lead}. {headline}"
    if row["narrowing"] > 1.1:
        headline += (
            f" At the median node, the voltage's spread is {row['narrowing']:.2g} times less."
        )
    notes = [f"{when} has no answer. {why}" for when, why in times["reason"].items() if why]
    notes += [
        f"At {when}: " * (len(times) > 1) + left_out_words(own)
        for when, own in judged[~judged["used"]].groupby("time", sort=False)
    ]
    if unread := int(row["unread_controls"]):
        notes += [
            f"The position of {counted(unread, 'control')} was not read. The spreads assume the "
            "study's start, so a tap that rests a step elsewhere in its band lies outside them."
        ]
    if failed := times["failed"].sum():
        notes += [f"{failed:,.0f} samples have no solution. They count as violations."]
    more = len(notes) - 2 * _SHOWN
    sections = {
        "": (),
        "Inputs that the readings pinned down": [
            f"{name}: {own['mean']:.4g} ± {own['std']:.2g}, from {own['mean_before']:.4g} ± "
            f"{own['std_before']:.2g}."
            for name, own in pinned(found).head(_SHOWN).iterrows()
        ],
        "Where one more meter helps most": [
            f"{place}, {own['quantity']}: {percent(own['explains'])} of the variance left in the "
            "worst margin."
            for place, own in at_time(found, "next_meters").head(3).iterrows()
        ],
        "Note": notes[: 2 * _SHOWN] + [f"The tables have {more:,} more."] * (more > 0),
    }
    assumptions = dict(found.assumptions)
    if pd.notna(row.get("chain_steps")):
        figures = row[["gaussian_share", "chain_steps", "chain_memory"]]
        assumptions["Correction"] = correction_words(*figures)
    return Outline(headline, sections, found.feeder.findings if found.feeder else (), assumptions)
