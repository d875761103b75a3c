"""Requests to an object store, each tried once, and its failures as the errors that a disk would raise."""

from __future__ import annotations

import contextlib
import errno
import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from weakl.errors import InputError
from weakl.storage import clouds
from weakl.storage.clouds import Account

T = TypeVar("T")
SILENCE_SECONDS = 15.0
UPLOAD_BYTES = (2**18, 2**20, 2**22)
"""The client counts the time of sending as silence, so each of these that an upload passes quadruples its time."""
ONE_PART_BYTES = 2**28

_PASSING_CODES = ("ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "InternalError", "SlowDown")
_NO_BUCKET_CODES = ("NoSuchBucket", "ContainerNotFound")
_WRONG_REGION = re.compile(r"redirect without LOCATION|status code: (301|400)")

_regions: dict[tuple[Account, str], str] = {}
"""Of the buckets that turned out to lie in another region than was thought."""


@dataclass(frozen=True)
class ObjectStore:
    """The buckets of one account. A path is a bucket and a key. Objects have no `mode`.

    A failure that may pass is a ConnectionError.
    """

    account: Account

    def size(self, path: str) -> int | None:
        """Nothing if there is no such object."""
        with contextlib.suppress(FileNotFoundError):
            return self._request(path, lambda client, key: client.head(key)["size"]) if "/" in path else None
        return None

    def entries(self, path: str) -> tuple[list[str], list[str]]:
        """The names of a folder's files, and of its folders."""

        def ask(client: Any, key: str) -> tuple[list[str], list[str]]:
            found = client.list_with_delimiter(key)
            files = [posixpath.basename(entry["path"]) for entry in found["objects"] if entry["path"] != key]
            return files, [posixpath.basename(folder) for folder in found["common_prefixes"]]

        return self._request(path, ask)

    def files_below(self, path: str) -> list[str]:
        """Consoles and other tools mark a folder by an empty `key/`, which obstore lists as if it were `key`."""
        sizes = self._sizes_below(path)
        folders = {posixpath.dirname(name) for name in sizes}
        return [
            name for name, size in sizes.items() if size or (name not in folders and self.size(f"{path}/{name}") == 0)
        ]

    def read(self, path: str) -> bytes:
        return self._request(path, lambda client, key: bytes(client.get(key).bytes()))

    def read_range(self, path: str, start: int, size: int) -> bytes:
        def ask(client: Any, key: str) -> bytes:
            try:
                return bytes(client.get_range(key, start=start, length=size))
            except Exception as error:
                if "status code: 416" in str(error):  # It starts beyond the end.
                    return b""
                raise

        return self._request(path, ask) if size else b""

    def write(self, path: str, content: bytes, mode: int | None) -> None:
        in_parts = len(content) > ONE_PART_BYTES
        self._request(path, lambda client, key: client.put(key, content, use_multipart=in_parts), len(content))

    def create(self, path: str, content: bytes, mode: int | None) -> None:
        self._request(path, lambda client, key: client.put(key, content, mode="create"), len(content))

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._request(path, lambda client, key: client.delete(key))

    def empty(self, path: str) -> None:
        names = list(self._sizes_below(path))
        try:
            self._request(path, lambda client, key: client.delete([posixpath.join(key, name) for name in names]))
        except FileNotFoundError:  # Outside S3, one that is gone already stops the others' deletion.
            for name in self._sizes_below(path):
                self.delete(f"{path}/{name}")

    def _sizes_below(self, path: str) -> dict[str, int]:
        def ask(client: Any, key: str) -> dict[str, int]:
            found = (entry for entry in client.list(key).collect() if entry["path"] != key)
            return {entry["path"][len(key) :].lstrip("/"): entry["size"] for entry in found}

        return self._request(path, ask)

    def _request(self, path: str, ask: Callable[[Any, str], T], sent_bytes: int = 0) -> T:
        from obstore.exceptions import BaseError

        bucket, _, key = path.partition("/")
        silence = SILENCE_SECONDS * 4 ** sum(sent_bytes > size for size in UPLOAD_BYTES)
        may_move = self.account.service == clouds.S3
        while True:
            client = None
            try:
                client = clouds.client(self.account, bucket, _regions.get((self.account, bucket)), silence)
                return ask(client, key)
            except InputError:
                raise
            except (BaseError, OSError, ValueError) as error:
                failure = _translated(error, self.account, bucket, was_sent=client is not None)
                may_move = may_move and bool(_WRONG_REGION.search(str(error)))
            region = clouds.bucket_region(client, bucket) if may_move and client else None
            if not region or region == client.config["region"]:  # type: ignore[union-attr]
                if isinstance(failure, PermissionError):
                    clouds.forget_clients()
                # Raised out here, it has no link to obstore's error, whose text may hold a secret.
                raise failure
            _regions[self.account, bucket], may_move = region, False


def _translated(error: Exception, account: Account, bucket: str, was_sent: bool) -> Exception:
    """The error to raise for one of obstore's, which tells most of its failures apart only by their text."""
    text, _, details = str(error).partition("\n\nDebug source:")
    kind = type(error).__name__
    status = int(found[1]) if (found := re.search(r"status code: (\d{3})", text)) else None
    code = found[1] if (found := re.search(r"(?:<Code>|\(code: )(\w+)", text)) else ""
    if status or code:
        reason = f"HTTP status {status} {code}".strip() if status else code
    else:
        cause = re.search(r'message: "([^"]+)"|kind: (Timeout)', details)
        reason = _scrubbed(text, account) + (f": {cause[1] or cause[2]}" if cause else "")

    if code in _NO_BUCKET_CODES:
        return OSError(errno.ENXIO, f"there is no bucket `{bucket}`")
    if isinstance(error, FileNotFoundError):
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    if code in _PASSING_CODES:
        return ConnectionError(errno.EIO, reason)
    if kind == "AlreadyExistsError":
        return FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    if status == 501 or not was_sent or isinstance(error, ValueError) or re.search("(?i)invalid (list|path)", text):
        return InputError(
            f"the store of the bucket `{bucket}` cannot do what is asked ({reason}). "
            "Check the URI and its endpoint, or use another store."
        )
    if status in (401, 403) or "Token" in code or kind in ("PermissionDeniedError", "UnauthenticatedError"):
        return PermissionError(errno.EACCES, f"the store refused the credentials, or there are none ({reason})")
    is_refusal = status < 500 and status not in (408, 429) if status else bool(code or _WRONG_REGION.search(text))
    if is_refusal:
        return OSError(errno.EINVAL, f"the store refused the request ({reason})")
    return ConnectionError(errno.EIO, reason)


def _scrubbed(text: str, account: Account) -> str:
    """The first line of obstore's message, without queries, secrets and timings."""
    text = re.sub(r"^Generic \w+ error: |(?<=\S)\?\S+| in [\d.]+\S*s(?= -)", "", text.partition("\n")[0])
    for secret in account.secrets:
        text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "…", text)
    return text
