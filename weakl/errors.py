"""The errors and the warning that users see."""

import contextlib
import contextvars
import difflib
import warnings
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the place and the remedy.

    Examples
    --------
    >>> import weakl
    >>> weakl.Lag("load", "a day")
    Traceback (most recent call last):
    weakl.errors.InputError: 'a day' is not a duration. Write a positive number and a unit: ...
    """


class RunError(RuntimeError):
    """A run could not finish although its input is valid. What it had stored is kept, so running it again resumes.

    Examples
    --------
    >>> import weakl
    >>> def run_patiently(job, out):
    ...     try:
    ...         return weakl.run(job, out)
    ...     except weakl.RunError:
    ...         return weakl.run(job, out, wait=3600)
    """


class WeaklWarning(UserWarning):
    """The work went on, but the user should know about something.

    Examples
    --------
    To stop instead:

    >>> import warnings, weakl
    >>> stuck = weakl.simulated_load(days=30, step="1d").assign(temperature=5.0)
    >>> with warnings.catch_warnings(action="error", category=weakl.WeaklWarning):
    ...     weakl.AdditiveModel(weakl.Linear("temperature")).fit(stuck)
    Traceback (most recent call last):
    weakl.errors.WeaklWarning: `temperature` is constant on the fitted rows, ...
    """


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


def warn(message: str) -> None:
    held = _held.get()
    if held is None:
        warnings.warn(message, WeaklWarning, stacklevel=3)
    elif message not in held:
        held.append(message)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Our warnings of this thread, each once, go into a list in place of being shown."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or lists them when none is near."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean `{by_folded[nearest[0]]}`?"
    return f"Choose from: {listing(by_folded.values(), 20)}." if by_folded else "There is none to choose from."
