"""This package's own files, for workers that do not have it."""

import functools
import hashlib
import io
import zipfile
from pathlib import Path

PACKAGE = Path(__file__).parents[2]


def package_files() -> list[Path]:
    return sorted(path for path in PACKAGE.rglob("*") if path.is_file() and "__pycache__" not in path.parts)


@functools.cache
def source_digest() -> str:
    """Equal on two machines only if they run the same code."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in package_files() if path.suffix == ".py")).hexdigest()


def zipped_package() -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in package_files():
            archive.write(path, path.relative_to(PACKAGE.parent))
    return content.getvalue()
