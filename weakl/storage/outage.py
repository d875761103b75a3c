"""An object store that is away for a while costs only time."""

import contextlib
import contextvars
import errno
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from weakl.errors import StoreError, warn
from weakl.limits import STORAGE_WAIT_SECONDS

T = TypeVar("T")
FIRST_PAUSE_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 10.0

_LASTING_CODES = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT)
_REFUSAL = re.compile(
    r"ACCESS_DENIED|NO_SUCH_BUCKET|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT_MATCH|PERMISSION_DENIED|UNAUTHENTICATED"
    r"|HTTP status 4(?!08|29)|Not a regular file|Path does not exist"
)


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
    """Repeat an action that is safe to repeat, with growing pauses, until it works or `seconds` have passed."""
    deadline = time.monotonic() + seconds
    pause = FIRST_PAUSE_SECONDS
    while True:
        try:
            return action()
        except OSError as error:
            if not seconds or error.errno in _LASTING_CODES or _REFUSAL.search(str(error)):
                raise
            left = deadline - time.monotonic()
            if left <= 0:
                raise StoreError(
                    f"{place} has been out of reach for {seconds:g} s ({error}). What was stored so far is kept: "
                    "run the same command again when it is back. --storage-wait sets how long to keep trying."
                ) from None
        warn(f"{place} was out of reach. Each request is tried for up to {seconds:g} s.", is_about_machines=True)
        time.sleep(min(left, pause * random.uniform(0.5, 1)))
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
