"""When a backtest's errors call for a remark: a naive forecast or the median did better, or suspects move them."""

from collections.abc import Mapping

SKILLS = {
    "skill": "persistence",
    "last_reading_skill": "the last reading",
    "weekly_skill": "last week's load",
    "weekly_skill_with_suspect": "last week's load, suspect readings included",
}
CLEARLY_LESS = 0.97
"""The median counts as the better point forecast with this share of the MAE."""
NOTICEABLE = 0.05
"""Suspect readings move an error if they change it by this share."""


def naive_defeat(scores: Mapping[str, float | None]) -> str:
    """A clause on the naive forecast that has beaten the model by most, or nothing. `scores` have the `SKILLS`."""
    skills = {naive: scores.get(name) or 0.0 for name, naive in SKILLS.items()}
    best = min(skills, key=skills.__getitem__)
    return f"MAE is {-100 * skills[best]:,.0f} % above that of {best}" if skills[best] < -0.005 else ""


def prefers_median(mae: float | None, median_mae: float | None) -> bool:
    return mae is not None and median_mae is not None and median_mae < CLEARLY_LESS * mae


def is_moved(error: float | None, with_suspect: float | None) -> bool:
    return error is not None and with_suspect is not None and abs(with_suspect - error) > NOTICEABLE * error
