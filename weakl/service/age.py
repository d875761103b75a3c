"""Whether an issue is old by the machine's clock, as when its updates have been failing."""

import pandas as pd

from weakl.data import clock
from weakl.data.quality import stamps
from weakl.errors import InputError, warn

USUAL_AGE = clock.DAY


def check_age(
    forecasts: pd.DataFrame, step: str, is_backdated: bool, max_age: str | None, subject: str = "This forecast"
) -> None:
    """Refuse an issue that is older than `max_age`. Without that, warn of an old one, unless it was asked for.

    Its age counts from its issue or, without one, from the end of its first row. Times with no zone are local.
    """
    has_issue = "issued" in forecasts
    start = forecasts["issued"].max() if has_issue else forecasts["time"].min()
    seconds = stamps.now() // 10**6
    age = (
        pd.Timestamp.fromtimestamp(seconds, start.tz) - start - (pd.Timedelta(0) if has_issue else clock.duration(step))
    )
    sentence = f"{subject} is old: it {'is issued as of' if has_issue else 'begins at'} {start}."
    remedy = "See whether `update` has had the latest data."
    if max_age is not None:
        if age > clock.duration(max_age):
            raise InputError(f"{sentence} That is more than {max_age} ago. {remedy}")
    elif age > USUAL_AGE and not is_backdated:
        warn(f"{sentence} {remedy}")
