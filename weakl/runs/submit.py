"""Prepare a job or a morning for a cluster: this package, any local data and the job file, in one folder."""

import copy
import hashlib
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from weakl.compute.runtime.package import PACKAGE, package_files
from weakl.compute.runtime.submission import UPLOAD_LIMIT_BYTES
from weakl.errors import InputError
from weakl.fitting.job_model import JobModel
from weakl.job.file import JobFile, path_entries
from weakl.reading.files import find_files
from weakl.storage.uploads import uploaded_path
from weakl.storage.uri import has_secrets, is_uri, redact

JOB_NAME = "job.toml"
_PACKAGE_BYTES = 2**21


def checked_out(out: str, flag: str = "--out") -> str:
    if not is_uri(out) and not Path(out).is_absolute():
        raise InputError(
            f"{flag} {out} is a relative path, and a job runs in a temporary folder on the cluster. "
            "Give a URI such as s3://bucket/run, or an absolute path on storage that the cluster shares."
        )
    _refuse_credentials(out)
    return out


def stage(file: JobFile, folder: Path, upload: bool) -> None:
    """Without `upload`, local paths are left for the cluster to find."""
    try:
        job = file.parse()
        if not (job.hierarchy or job.general or job.fleet):
            JobModel(job)  # It refuses what needs no data to be seen.
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    content = copy.deepcopy(file.content)
    copies: dict[Path, str] = {}
    for table, key in path_entries(content):
        shipped = []
        for pattern in table[key] if isinstance(table[key], list) else [table[key]]:
            _refuse_credentials(pattern)
            if is_uri(pattern) or not upload:
                shipped.append(pattern)
                continue
            sources = [Path(found.path) for found in find_files([pattern])]
            shipped += [copies.setdefault(source, uploaded_path(source)) for source in sources]
        table[key] = shipped[0] if len(shipped) == 1 else shipped
    _pack(copies, folder, f"{file.name}: its data")
    (folder / JOB_NAME).write_bytes(tomli_w.dumps(content).encode())


def stage_morning(patterns: Sequence[str], folder: Path, upload: bool) -> list[str]:
    """Returns what each of the paths or patterns is on the cluster."""
    for pattern in patterns:
        _refuse_credentials(pattern)
    local = [pattern for pattern in patterns if upload and not is_uri(pattern)]
    copies = {Path(file.path): uploaded_path(file.path) for file in find_files(local)}
    _pack(copies, folder, "the data")
    return [uploaded_path(pattern) if pattern in local else pattern for pattern in patterns]


def _pack(copies: Mapping[Path, str], folder: Path, what: str) -> None:
    size = sum(source.stat().st_size for source in copies)
    if size > UPLOAD_LIMIT_BYTES - _PACKAGE_BYTES:
        raise InputError(
            f"{what} takes {size / 2**20:,.0f} MiB, and Ray uploads at most "
            f"{UPLOAD_LIMIT_BYTES // 2**20} MiB in all. "
            "Give the data as a URI, or put it on storage that the cluster shares and pass --no-upload."
        )
    for source, name in copies.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / name)
    for source in package_files():
        target = folder / "weakl" / source.relative_to(PACKAGE)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)


def staged_digest(folder: Path) -> str:
    """Stands for the job and the data in a folder that is ready to be sent."""
    digest = hashlib.sha256()
    for file in sorted(
        path for path in folder.rglob("*") if path.is_file() and not path.is_relative_to(folder / "weakl")
    ):
        digest.update(bytes(file.relative_to(folder)) + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:16]


def _refuse_credentials(path: str) -> None:
    if has_secrets(path):
        raise InputError(
            f"{redact(path)} holds credentials, which Ray would store with the job. "
            "Take its password and tokens out, and set them in the cluster's environment."
        )
