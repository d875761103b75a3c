"""The periods of a first job, and the weather that covers them."""

from collections.abc import Sequence

import pandas as pd

from weakl.data import clock
from weakl.data.quality.stamps import FOR_PERIODS, stray_stamps
from weakl.errors import InputError, listing, warn
from weakl.job.default_model import WARM_UP_DAYS
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.leaks import FOLLOWS, Leaks
from weakl.job.guessing.sites import FEWEST_DAYS
from weakl.job.schema import Data
from weakl.job.weather import Weather, is_sure, unfit_reason
from weakl.reading.table import Table

LEAST_WEATHER_COVER = 0.8
"""A row that lacks any input is lost to the model, so a guessed column must fill this share of each period."""

Periods = dict[str, tuple[str, str]]


def weather_and_periods(
    table: Table, data: Data, guessed: Weather, hints: Hints, leaks: Leaks
) -> tuple[Weather, Periods, dict[str, str]]:
    """The weather worth using, the periods, and why each other guessed column was left out."""
    frame, named = table.frame[table.frame[data.target].notna()], hints.weather
    far = stray_stamps(clock.ticks(pd.DatetimeIndex(frame[data.time_name])), FOR_PERIODS)
    if far.any():
        warn(
            f"{listing(frame[data.time_name][far].unique())} lies far from all other rows, so the periods leave it out."
        )
        frame = frame[~far]
    times = frame[data.time_name]
    known = frame[guessed.columns].notna()
    left_out = {}
    for kind, names in guessed.by_kind.items():
        for name in names:
            issued = [vintage[[data.time_name, name]].dropna() for vintage in table.vintages if name in vintage]
            for vintage in issued:
                known[name] |= times.isin(vintage[data.time_name])
            values = frame[name].dropna() if frame[name].notna().any() or not issued else issued[0][name]
            if name not in named.columns and (
                reason := unfit_reason(kind, name, values) or leaks.reason_against(kind, name)
            ):
                left_out[name] = reason
    for names in guessed.without([*left_out, *named.columns]).by_kind.values():
        left_out |= {name: f"it is {other} at another time" for name, other in leaks.shifted_copies(names).items()}
    parts = leaks.parts_of_load(guessed.without([*left_out, *named.columns]).columns)
    # A heated load may follow its temperature almost wholly, and the wind and the sun then explain the rest.
    heating = [name for name in parts if name in guessed.temperature and leaks.drives_heating(name)]
    sure = [name for kind, names in guessed.by_kind.items() for name in names if is_sure(kind, name)]
    real = [*heating, *(name for name in sure if name not in guessed.temperature)] if heating else []
    left_out |= {name: FOLLOWS for name in parts if name not in real}
    _ask_about_temperatures(guessed.temperature, left_out, leaks, str(data.target), hints)
    wall = clock.wall_clock(pd.DatetimeIndex(times))
    stations = list(guessed.without(left_out).temperature)
    periods = _periods(wall[known[stations].any(axis=1)] if stations else wall, table.step)
    covers = pd.DataFrame([known[(wall >= start) & (wall < end)].mean() for start, end in periods.values()]).min()
    best_station = covers[stations].idxmax() if stations else None
    for name in guessed.without([*left_out, *named.columns]).columns:
        if covers[name] < LEAST_WEATHER_COVER and name != best_station:
            left_out[name] = "too many gaps"
    return guessed.without(left_out), periods, left_out


def _ask_about_temperatures(
    stations: Sequence[str], left_out: dict[str, str], leaks: Leaks, target: str, hints: Hints
) -> None:
    """One that follows the load may be real, unless another station shows what the weather was."""
    kept = [name for name in stations if name not in left_out]
    for name in (name for name in stations if left_out.get(name) == FOLLOWS):
        if not kept or any(leaks.are_alike(name, other) for other in kept):
            others = "name only the other stations" if kept else f"give {hints.switch('no-weather')}"
            raise InputError(
                f"`{name}` follows `{target}` so closely that it may be worked out from it. If it is a real "
                f"temperature, name it with {hints.flag('temperature')}. If not, {others}."
            )


def _periods(wall: pd.DatetimeIndex, step: str) -> Periods:
    """A year each to validate and to test, if that leaves about one to train on. Otherwise a fifth each."""
    if clock.duration(step) > clock.DAY:
        raise InputError(
            f"the data's step is {step}, and the default model needs daily or finer rows. Write the job by hand."
        )
    start, end = (
        (wall.min().round("D"), (wall.max() + clock.duration(step)).round("D")) if len(wall) else (pd.Timestamp(0),) * 2
    )
    days = (end - start).days
    if days < FEWEST_DAYS:
        raise InputError(
            f"the data has complete rows on {days} days, and the default model needs {FEWEST_DAYS}. Give more history."
        )
    length = pd.DateOffset(years=1) if days >= 3 * 365 - 5 else pd.DateOffset(days=days // 5)
    edges = [
        f"{edge:%Y-%m-%d}" for edge in (start + WARM_UP_DAYS * clock.DAY, end - length - length, end - length, end)
    ]
    return {name: (edges[number], edges[number + 1]) for number, name in enumerate(("train", "validation", "test"))}
