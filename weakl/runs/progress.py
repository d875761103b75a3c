"""What a run tells its observers: the display, and the heartbeat in the run folder."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from weakl.errors import WeaklWarning


@dataclass
class StageProgress:
    """`total` is unknown for a search that is not a grid. `worked` and `reused` count new and stored scores."""

    name: str
    metric: str
    total: int | None
    worked: float = 0
    reused: int = 0
    best: float | None = None
    crashes: list[dict[str, Any]] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)
    ended: float | None = None

    @property
    def seconds(self) -> float:
        return (self.ended or time.monotonic()) - self.started

    @property
    def rate(self) -> float:
        return self.worked / max(self.seconds, 1e-9)

    @property
    def position(self) -> int:
        return round(min(self.reused + self.worked, self.total or float("inf")))

    @property
    def seconds_left(self) -> float | None:
        return (self.total - self.position) / self.rate if self.total and self.rate and not self.ended else None


class Observer:
    """Shows nothing."""

    def note(self, text: str) -> None:
        """Something that the run has begun, or chosen."""

    def warning(self, text: str) -> None: ...

    def progress(self, stage: StageProgress) -> None:
        """Called often during a search, and last with `ended` set."""


@contextlib.contextmanager
def collected_warnings(observer: Observer) -> Iterator[list[str]]:
    """Each of our warnings reaches the observer once. Those of other libraries take their usual course."""
    warned: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", WeaklWarning)
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, WeaklWarning):
                usual(message, category, *rest, **named)
            elif str(message) not in warned:
                warned.append(str(message))
                observer.warning(str(message))

        warnings.showwarning = show
        yield warned
