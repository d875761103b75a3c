"""The errors and the warning that users see."""

import contextlib
import contextvars
import difflib
import traceback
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


class StoreError(RunError):
    """The store is out of reach, or no longer this command's to write. No site is to blame, and no retry helps."""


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


_held: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("held", default=())
_is_last_try = contextvars.ContextVar("is_last_try", default=True)


def warn(message: str, is_about_machines: bool = False) -> None:
    """One that `is_about_machines` goes to the outermost holder, so that it never becomes part of a site's results."""
    holders = _held.get()
    if not holders:
        warnings.warn(message, WeaklWarning, stacklevel=3)
    elif message not in (held := holders[0 if is_about_machines else -1]):
        held.append(message)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Our warnings of this thread, each once, go into a list in place of being shown."""
    held: list[str] = []
    token = _held.set((*_held.get(), held))
    try:
        yield held
    finally:
        _held.reset(token)


@contextlib.contextmanager
def attempt(is_last: bool) -> Iterator[None]:
    """Around one try of a task."""
    token = _is_last_try.set(is_last)
    try:
        yield
    finally:
        _is_last_try.reset(token)


def raise_unless_own(error: Exception) -> None:
    """For a task that is about to blame an unexpected error on its data.

    The fault may be the worker's, so it counts as the data's own only if it recurs until the last try.
    """
    is_certain = _is_last_try.get() or isinstance(error, RunError)
    if isinstance(error, StoreError | MemoryError) or not is_certain:
        raise error


def describe_fault(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or lists them when none is near."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    may_be_misread = not str(name).isascii() and not all(map(str.isascii, by_folded))
    remedy = " If a file's letters were misread, set `encoding`." if may_be_misread else ""
    if nearest:
        return f"Did you mean `{by_folded[nearest[0]]}`?{remedy}"
    return f"Choose from: {listing(by_folded.values(), 20)}.{remedy}" if by_folded else "There is none to choose from."
