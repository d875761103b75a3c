"""What the user has said of the data, and how to ask for more in the form in which it was said."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from weakl.job.toml_text import toml_value
from weakl.job.weather import NO_WEATHER, Weather


@dataclass(frozen=True, kw_only=True)
class Hints:
    """The columns that were named as `weather` and as `inputs`. `in_python`, they came as keywords and not as flags."""

    weather: Weather = NO_WEATHER
    inputs: Sequence[str] = ()
    guess_weather: bool = True
    in_python: bool = False

    def flag(self, name: str) -> str:
        return f"`{name.replace('-', '_')}=`" if self.in_python else f"--{name}"

    def switch(self, name: str) -> str:
        return f"{name.replace('-', '_')}=True" if self.in_python else f"--{name}"

    def setting(self, key: str, value: Any) -> str:
        """How to give a dotted key of the job."""
        assignment = f"{key}={toml_value(value)}"
        if not self.in_python:
            return f"--set {shlex.quote(assignment)}"
        return f"{key.partition('.')[2]}={value!r}" if key.count(".") == 1 else f"settings={[assignment]!r}"
