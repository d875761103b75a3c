"""The `run.json` of an earlier format, in today's form."""

from collections.abc import Mapping
from typing import Any


def current_manifest(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """A run folder's manifest as format 4 has it, so that the job that it holds counts as unchanged."""
    if manifest["format"] >= 4:
        return dict(manifest)
    screening = manifest["job"].get("screening") or {}
    # These keys of [screening] were not listed among what the scores depend on.
    unlisted = {"breaks": screening.get("breaks", True), "temperatures": screening.get("temperatures")}
    dependencies = {
        stage: own | ({"screening": own["screening"] | unlisted} if "screening" in own else {})
        for stage, own in manifest["facts"].items()
    }
    kept = {key: value for key, value in manifest.items() if key != "facts"}
    return kept | {"format": 4, "dependencies": dependencies}
