"""What a run says when it replaces a model that is in service."""

from collections.abc import Mapping

from weakl.data import clock
from weakl.errors import listing, warn
from weakl.fitting.periods import period_spans
from weakl.job.schema import Job

OLD_PERIODS_DAYS = 31


def warn_of_old_periods(job: Job, newest: int, zone: object) -> None:
    """`newest` is the tick of the newest actual."""
    days = (newest - period_spans(job, zone)["test"][1]) // clock.TICKS_PER_DAY
    if days >= OLD_PERIODS_DAYS:
        warn(
            f"The job's periods end {days:,} days before the newest actual, and a run tunes on those periods alone, in "
            "place of any retune. "
            "Run `weakl retune` to tune on all the rows."
        )


def warn_of_standing_revisions(counts: Mapping[str, int]) -> None:
    """`counts` has, by site, the readings of the run's data for which an update has other values."""
    if total := sum(counts.values()):
        sites = listing(site for site, count in counts.items() if count and site)
        warn(
            f"{total:,} readings{f' of {sites}' if sites else ''} stay as an update had revised them, although "
            "the data has their earlier values. If the data is right, undo that update."
        )
