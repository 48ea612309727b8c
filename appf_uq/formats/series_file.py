"""A time series' run in one archive: its feeder, its profiles, its inputs and its tallies."""

from typing import Any

from appf_uq.base.codec import Codec, Converter
from appf_uq.base.storage import Arrays, Format, Schema, part, prefixed
from appf_uq.base.tally import Tally
from appf_uq.formats import study_state
from appf_uq.formats.result_file import RECORD
from appf_uq.model.feeder_model import FeederModel
from appf_uq.model.uptake import Uptake
from appf_uq.model.variations import Variation
from appf_uq.questions.risk.definition import variation_of, variation_table
from appf_uq.questions.series import processes
from appf_uq.questions.series.model import SeriesModel
from appf_uq.questions.series.profiles import Profiles
from appf_uq.questions.series.record import SeriesRecord
from appf_uq.questions.series.rules import DurationRule
from appf_uq.questions.series.series_tally import SeriesTally
from appf_uq.samplers import Marginal
from appf_uq.samplers.laws.law_tables import from_table, to_table

FORMAT = Format("appf-uq time series result", 1)
_PROFILES: Schema[Any] = Schema(
    dict, "origin names units values left_out step_s begin_s dated east_s"
)
_CODEC = Codec(
    {
        "Law": Converter(Marginal, to_table, from_table),
        "Variation": Converter(Variation, variation_table, variation_of),
        "Uptake": Converter(Uptake, variation_table, variation_of),
        "Profiles": Converter(Profiles, _PROFILES.encode, Profiles.restored),
        "Noise": Schema(processes.Noise, "variation minutes"),
        "Days": Schema(processes.Days, "patterns within_days keep_weekdays"),
        "Pool": Schema(processes.Pool, "patterns profiles replace"),
        "Charging": Schema(processes.Charging, "patterns arrival_hour energy_kwh chance"),
        "Rule": Schema(
            DurationRule,
            "name low_pu high_pu loading_pu unbalance_pu where mean_minutes moving allowed_share "
            "allowed_hours allowed_minutes period_days",
        ),
    }
)


def encode(result: SeriesRecord) -> tuple[dict[str, Any], Arrays]:
    series = result.series
    header = {"series": _CODEC.encode(series.own_arguments), "record": RECORD.encode(result.record)}
    arrays = prefixed("study", study_state.encode(series.snapshot, result.plan, {}))
    arrays |= prefixed("tally", result.tally.to_arrays()) | prefixed("fan", result.fan.to_arrays())
    return header, arrays


def decode(kind: type[SeriesModel], header: dict[str, Any], arrays: Arrays) -> tuple[Any, ...]:
    """The arguments of a ``SeriesRecord``."""
    study, plan, _ = study_state.decode(FeederModel, part(arrays, "study"))
    series = kind.around(study, _CODEC.decode(header["series"]))
    tally = SeriesTally.from_arrays(part(arrays, "tally"))
    fan = Tally.from_arrays(part(arrays, "fan"))
    return series, plan, RECORD.decode(header["record"]), tally, fan
