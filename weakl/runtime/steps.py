"""Which steps of a run were computed on which device."""

from typing import Any

from weakl.search.worker import Outcome


class Steps:
    """`by_step` has, for each step and device, the number of tasks and what they had the backend do."""

    def __init__(self) -> None:
        self.by_step: dict[str, dict[str, dict[str, Any]]] = {}

    def add(self, step: str, device: str, outcome: Outcome) -> None:
        """A task that asks nothing of the backend runs on the host, even on a worker with a GPU."""
        devices = self.by_step.setdefault(step, {})
        done = devices.setdefault(device if outcome.operations else "cpu", {"tasks": 0, "operations": []})
        done["tasks"] += 1
        done["operations"] = sorted({*done["operations"], *outcome.operations})
