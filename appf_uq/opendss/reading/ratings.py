"""What a line or a transformer is rated for, and whether that is more than OpenDSS's default."""

from collections.abc import Iterator

import numpy as np

from appf_uq.base.words import listing
from appf_uq.grid.devices import Curve
from appf_uq.grid.shapes import Seasons
from appf_uq.opendss.binding import Engine, Item

_RATED = ("line", "transformer", "autotrans")
_DEFAULT_A, _DEFAULT_EMERGENCY_A = 400.0, 600.0
_OVER_NAMEPLATE = 1.1


def season_of(engine: Engine) -> int | None:
    """The entry of each ``Ratings`` that the script chooses for its hour, if it does."""
    signal = season_signal(engine)
    return None if signal is None else int(signal(engine.Solution_Get_Hour()))


def read_seasons(engine: Engine) -> Seasons | None:
    if (signal := season_signal(engine)) is None:
        return None
    items = [item for item in engine.enabled(*_RATED) if len(_seasonal_a(item))]
    if not items:
        return None
    seasons = [season_of(engine), *range(max(len(_seasonal_a(item)) for item in items)), None]
    ratings_a = np.array([[rating_a(item, season) for item in items] for season in seasons])
    factors = np.nan_to_num(ratings_a[0] / ratings_a[1:])  # A season of 0 A has no rating.
    return Seasons(signal, tuple(item.name for item in items), factors)


def season_signal(engine: Engine) -> Curve | None:
    name = engine.option("seasonsignal")
    if not (engine.option("seasonrating").startswith(("y", "t")) and engine.has("xycurve", name)):
        return None
    curve = engine.find(f"xycurve.{name}")
    hours, seasons = curve.numbers("xarray"), curve.numbers("yarray")
    hours[1:] += 1e-6 * (np.diff(hours) == 0)  # At a jump, the hour itself has the earlier season.
    return Curve(tuple(hours.tolist()), tuple(seasons.tolist())) if len(hours) else None


def rating_a(item: Item, season: int | None) -> float:
    """NaN for none."""
    if item.kind not in _RATED:
        return np.nan
    rating, seasonal = item.number("normamps"), _seasonal_a(item)
    if season is not None and 0 <= season < len(seasonal):
        rating = seasonal[season]
    elif len(seasonal) and not _has_normal_rating(item):
        rating = seasonal.min()
    return rating if rating > 0 else np.nan


def is_rated(item: Item) -> bool:
    if np.isnan(rating_a(item, None)):
        return False
    return bool(len(_seasonal_a(item))) or _has_normal_rating(item)


def over_nameplate(item: Item) -> float:
    """A transformer's normal rating over its kVA, and 0 for all else."""
    # A kVA of 0 is refused only at the script's end, since a later statement may correct it.
    if item.kind == "line" or not (kva := float(item.numbers("kvas")[0])):
        return 0.0
    return round(item.number("normhkva") / kva, 2)


def has_saved_default_rating(line: Item) -> bool:
    """'Save Circuit' writes out all three of a line's ratings, whether anyone gave them or not."""
    if (line.number("normamps"), line.number("emergamps")) != (_DEFAULT_A, _DEFAULT_EMERGENCY_A):
        return False
    code = line.link("linecode")
    own = line.given("ratings") > (line.given("linecode") + 1 if code else 0)
    in_code = bool(code and code.given("normamps"))
    return own and not in_code and line.numbers("ratings").tolist() == [_DEFAULT_A]


def rating_notes(engine: Engine) -> Iterator[str]:
    names = [i.name for i in engine.enabled(*_RATED) if len(_seasonal_a(i))]
    if names and (season := season_of(engine)) is not None:
        yield f"In a snapshot these have the rating of season {season}, from 0: {listing(names)}."
    elif names:
        yield (
            f"No season is chosen, so these have their normal rating, or else their lowest: "
            f"{listing(names)}. Choose one with 'Set SeasonRating=yes SeasonSignal=CURVE'."
        )


def _seasonal_a(item: Item) -> np.ndarray:
    """Empty unless it has several seasons."""
    if item.kind == "autotrans" or len(ratings := item.numbers("ratings")) < 2:
        return np.zeros(0)
    if item.kind == "line":
        return ratings
    normal_kva = item.number("normhkva") or np.nan
    return _OVER_NAMEPLATE * ratings * item.number("normamps") / normal_kva


def _has_normal_rating(item: Item) -> bool:
    if item.kind != "line":
        by_code = item.kind == "transformer" and item.given("xfmrcode")
        return bool(by_code or any(item.given(name) for name in ("kva", "kvas", "normhkva")))
    if item.number("normamps") != _DEFAULT_A:
        return True
    if has_saved_default_rating(item):
        return False
    if code := item.link("linecode"):
        # Taking a line code marks the rating as given too, two steps after the code itself.
        return bool(code.given("normamps")) or item.given("normamps") > item.given("linecode") + 2
    return bool(item.given("normamps") or item.link("geometry"))
