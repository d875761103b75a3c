"""The folder for what is kept between runs: compiled kernels, fetched data sets and notes of submitted jobs."""

import os
from pathlib import Path

import platformdirs

from weakl.errors import InputError


def cache_root() -> Path:
    return Path(os.environ.get("WEAKL_CACHE_DIR") or platformdirs.user_cache_dir("weakl-sweep")).absolute()


def cache_folder(name: str, why: str = "") -> Path:
    """For writing."""
    folder = cache_root() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}). {why}Set WEAKL_CACHE_DIR to another.") from None
    return folder
