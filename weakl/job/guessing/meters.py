"""Whether the load's column holds a register, or a counter that starts again from zero."""

import contextlib
import re

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.counters import SURE_RISES, counter_in
from weakl.data.register import is_no_register, is_register
from weakl.errors import InputError, held_warnings
from weakl.job.guessing.hints import Hints
from weakl.job.schema import Data
from weakl.reading.cells import Opened
from weakl.reading.header import words
from weakl.reading.request import Request
from weakl.reading.table import Table, read_table

_SO_FAR = (
    r"\b(today|so far|to date|this (week|month)|[wmy]td|cum|cumul\w*|kumul\w*|accum\w*|acumul\w*|counter|heute|\w*stand"
    r"|aujourd|vandaag|hoy|oggi)\b"
)
_DOUBTFUL_RISES = 2.5
"""A load of four steps a day may rise three times and fall once, as a counter does."""


def is_cumulative(data: Data, table: Table, hints: Hints, given: pd.DataFrame | None, opened: Opened | None) -> bool:
    """A net register falls whenever the site exports, so each channel is read by itself."""
    target, time = str(data.target), data.time_name

    def readings(net: dict[str, float]) -> pd.Series:
        alone = data.model_copy(update={"net": net, "join": (), "step": None})
        request = Request([target], target, numeric=[target])
        with held_warnings(), contextlib.suppress(InputError):  # The site may lack the channel, or have no one step.
            return read_table(alone, request, given, for_init=True, opened=opened).frame.set_index(time)[target].abs()
        return pd.Series(np.empty(0), pd.DatetimeIndex([]))

    values = {name: readings({name: 1}) for name, factor in data.net.items() if factor}
    values = values or {target: readings({}) if data.step else table.frame.set_index(time)[target]}
    rises = {name: _rises_a_restart(own) for name, own in values.items()}
    registers = [
        name
        for name, own in values.items()
        if is_register(own.to_numpy(float))
        or rises[name] >= SURE_RISES
        or (rises[name] and re.search(_SO_FAR, words(f"{name} {target}")))
    ]
    is_not = hints.setting("data.cumulative", False)
    loads = [name for name, own in values.items() if is_no_register(own.to_numpy(float)) and not rises[name]]
    if registers and loads:
        raise InputError(
            f"`{registers[0]}` is a cumulative register, but `{loads[0]}` is not. Give each step's rise in its place "
            f"or, if it is no register, {is_not}."
        )
    if not registers and (doubtful := [name for name in values if rises[name] >= _DOUBTFUL_RISES]):
        raise InputError(
            f"`{doubtful[0]}` only ever rises, but for one fall at a fixed time. If it is a counter that starts again "
            f"from zero then, give {hints.setting('data.cumulative', True)}. If it is the load, give {is_not}."
        )
    return bool(registers)


def refuse_lost_steps(data: Data, table: Table) -> None:
    """A counter that is read just after it starts again never shows the last step of its day."""
    if not (table.register and table.register.rule.restarts):
        return
    times = clock.wall_clock(pd.DatetimeIndex(table.frame[data.time_name]))
    known = table.frame[data.target].notna().groupby(times - times.normalize()).mean()
    if known.min() < 0.1 * known.max():
        raise InputError(
            f"`{data.target}` is read just after it starts again from zero, so it never shows the load of the step "
            f"from {pd.Timestamp(0) + known.idxmin():%H:%M}. Export each step's load, the meter's lifetime register, "
            "or each day's total as its last reading."
        )


def _rises_a_restart(values: pd.Series) -> float:
    times = pd.DatetimeIndex(values.index)
    counter = counter_in(times - clock.usual_step(times), values.to_numpy(float)) if len(times) > 1 else None
    return counter.rises_a_fall if counter else 0.0
