"""A saved estimator: its settings in the commit, and its arrays in one file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from weakl.errors import InputError
from weakl.storage.commits import Commit, Place, commit_to_replace, folder_to_save_in, sole_writer
from weakl.storage.stored_files import FileWriter, StoredFile, packed, unpacked

KINDS = ("additive", "online", "combination", "general", "hierarchical")


def save_estimator(place: Place, kind: str, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """It replaces another estimator, but never a model that has a ledger of rows."""
    folder = folder_to_save_in(place)
    with sole_writer(folder):
        before = commit_to_replace(folder)
        if before.kind not in (None, *KINDS):
            raise InputError(f"{folder} holds a {before.kind}, whose rows would be lost. Choose another folder.")
        tag = before.new_tag()
        name = FileWriter(before.folder, tag).put(StoredFile.of("arrays", ".npz", packed(arrays)))
        after = before.followed_by(tag, {"kind": kind, "settings": settings, "arrays": name}, starts=True)
        with after.tidying():
            after.remove_unused([name])


def read_estimator(commit: Commit) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its settings and its arrays."""
    return commit.content["settings"], unpacked(StoredFile.at(commit.folder, commit.content["arrays"]).read())


def is_intact(commit: Commit) -> bool:
    return commit.kind in KINDS and not StoredFile.at(commit.folder, commit.content["arrays"]).problem()
