"""Progress and warnings on standard error: a bar on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from weakl.cli.printing import printable
from weakl.report.tables import duration, number
from weakl.runs.progress import Observer, StageProgress, collected_warnings

LINE_SECONDS = 5.0


class Terminal(Observer, contextlib.AbstractContextManager["Terminal"]):
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar: tuple[Progress, TaskID] | None = None
        self._last_line = time.monotonic()

    def __exit__(self, *error: Any) -> None:
        self._close_bar()

    def watching(self) -> contextlib.AbstractContextManager[list[str]]:
        return collected_warnings(self)

    def note(self, text: str) -> None:
        self._console.print(printable(text))

    def warning(self, text: str) -> None:
        self._console.print(f"Warning: {printable(text)}", style="yellow")

    def progress(self, stage: StageProgress) -> None:
        if stage.ended:
            self._close_bar()
            if stage.total != 1:
                reused = f", {stage.reused:,} already stored" if stage.reused else ""
                done = "scored" if stage.metric else "run"
                self.note(
                    f"{stage.name}: "
                    f"{round(stage.worked):,} {done} in {duration(stage.seconds)} ({number(stage.rate)}/s){reused}"
                )
        elif sys.stderr.isatty():
            if self._bar is None:
                bar = Progress(
                    TextColumn(stage.name),
                    BarColumn(),
                    TextColumn("{task.description}"),
                    console=self._console,
                    transient=True,
                )
                self._bar = bar, bar.add_task("", total=stage.total)
                bar.start()
            self._bar[0].update(self._bar[1], completed=stage.position, description=_position(stage))
        elif time.monotonic() - max(self._last_line, stage.started) > LINE_SECONDS:
            self._last_line = time.monotonic()
            self.note(f"{stage.name}: {_position(stage)}")

    def _close_bar(self) -> None:
        if self._bar:
            self._bar[0].stop()
            self._bar = None


def _position(stage: StageProgress) -> str:
    parts = [f"{stage.position:,}" + (f" of {stage.total:,}" if stage.total else " scored"), f"{number(stage.rate)}/s"]
    parts += [f"{duration(stage.seconds_left)} left"] if stage.seconds_left is not None else []
    if stage.best is not None:
        name, best = ("rmse", stage.best**0.5) if stage.metric == "mse" else (stage.metric, stage.best)
        parts.append(f"best {name.upper()} {number(best)}")
    return ", ".join(parts)
