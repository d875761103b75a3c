"""Which steps of a run were computed on which device."""

from typing import Any

from weakl.compute.search.worker import Outcome


class Steps:
    """`by_step` has, for each step and device, the number of tasks and what they had the backend do."""

    def __init__(self) -> None:
        self.by_step: dict[str, dict[str, dict[str, Any]]] = {}

    def add(self, step: str, outcome: Outcome) -> None:
        devices = self.by_step.setdefault(step, {})
        done = devices.setdefault(outcome.device, {"tasks": 0, "operations": []})
        done["tasks"] += 1
        done["operations"] = sorted({*done["operations"], *outcome.operations})
