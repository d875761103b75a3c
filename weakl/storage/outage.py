"""An object store that is away for a while costs only time."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

from weakl.errors import StoreError, warn
from weakl.limits import STORAGE_WAIT_SECONDS

T = TypeVar("T")
FIRST_PAUSE_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 10.0
QUICK_TRIES, QUICK_SECONDS = 3, 2.0
"""A store drops a request now and then. Only what outlasts these tries, or this time, is an outage."""

_stated: contextvars.ContextVar[float | None] = contextvars.ContextVar("stated", default=None)


@contextlib.contextmanager
def waiting(seconds: float) -> Iterator[None]:
    """Unattended work: the locations that it opens wait so long for their store, from the first request on."""
    token = _stated.set(seconds)
    try:
        yield
    finally:
        _stated.reset(token)


def patience(is_first_request: bool = False) -> float:
    """Someone who is at the keyboard hears at once of a store that does not answer: its address may be wrong."""
    return _stated.get() or (0.0 if is_first_request else STORAGE_WAIT_SECONDS)


def outlasting(action: Callable[[], T], seconds: float, place: str) -> T:
    """Repeat an action after each ConnectionError, with growing pauses, until it works or `seconds` have passed."""
    import tenacity

    retry = tenacity.retry_if_exception_type(ConnectionError)
    quickly = tenacity.Retrying(
        retry=retry,
        stop=tenacity.stop_after_attempt(QUICK_TRIES) | tenacity.stop_after_delay(QUICK_SECONDS),
        wait=tenacity.wait_random(FIRST_PAUSE_SECONDS / 10, FIRST_PAUSE_SECONDS / 2),
        reraise=True,
    )
    if not seconds:
        return quickly(action)
    growing = tenacity.wait_random_exponential(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS, min=FIRST_PAUSE_SECONDS)
    notice = f"{place} was out of reach. Each request is tried for up to {seconds:g} s."
    patiently = tenacity.Retrying(
        retry=retry,
        stop=tenacity.stop_after_delay(seconds),
        wait=lambda state: min(growing(state), max(0.0, seconds - (state.seconds_since_start or 0.0))),
        before_sleep=lambda state: warn(notice, is_about_machines=True) if state.attempt_number == 1 else None,
        reraise=True,
    )
    try:
        return patiently(quickly, action)
    except ConnectionError as error:
        raise StoreError(
            f"{place} has been out of reach for {seconds:g} s ({error.strerror}). What was stored so far is kept: "
            "run the same command again when it is back. --storage-wait sets how long to keep trying."
        ) from None
