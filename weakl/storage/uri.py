"""A URI's parts, and the forms of it that hold no secret.

Its path is taken as it is written, like one on disk: spaces, `#` and `%` are parts of a name. A `?` starts the options
only before `name=`, and is otherwise a glob's wildcard.
"""

from __future__ import annotations

import dataclasses
import os
import posixpath
import re
from dataclasses import dataclass, field
from urllib.parse import unquote

IGNORED_OPTIONS = frozenset(
    {"allow_bucket_creation", "allow_bucket_deletion", "allow_delayed_open", "background_writes"}
    | {"location", "project_id", "retry_limit_seconds"}
)
"""Other tools' URIs have these, and nothing here depends on them."""
_PUBLIC_OPTIONS = IGNORED_OPTIONS | {
    *("endpoint_override", "scheme", "region"),
    *("enable_tls", "credential_kind", "tenant_id", "client_id"),
}
"""Any other option counts as a secret."""

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
# A secret key often holds a slash, and is pasted as it is.
_LOGIN = re.compile(r"([^/@:?]*)(?::([^@]*(?:@[^/@?]*)*))?@")
_HOST_AND_PORT = re.compile(r"[^/@:]*:\d+[/?]")
_OPTIONS_START = re.compile(r"\?&?(?=[A-Za-z_][\w-]*=)")


@dataclass(frozen=True)
class Uri:
    """`scheme://user:password@place?options`, each part as it is written. The `place` is a host and a path."""

    scheme: str
    place: str
    user: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    options: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @staticmethod
    def parse(text: str) -> Uri:
        scheme, _, rest = text.partition("://")
        has_port = scheme.lower() not in ("s3", "gs", "gcs") and _HOST_AND_PORT.match(rest)
        login = None if has_port else _LOGIN.match(rest)
        place, *query = _OPTIONS_START.split(rest[login.end() :] if login else rest, maxsplit=1)
        pairs = (option.partition("=") for option in "".join(query).split("&") if option)
        user, password = login.groups() if login else (None, None)
        return Uri(scheme, place, user, password, tuple((name, value) for name, _, value in pairs))

    def text(self) -> str:
        """The whole URI, with any secret that it has."""
        login = "" if self.user is None else f"{self.user}{'' if self.password is None else f':{self.password}'}@"
        query = "&".join(f"{name}={value}" for name, value in self.options)
        return f"{self.scheme}://{login}{self.place}{'?' * bool(query)}{query}"

    def without_secrets(self) -> Uri:
        """A user without a password stays: it is an account's name, or `anonymous`."""
        options = tuple(pair for pair in self.options if pair[0] in _PUBLIC_OPTIONS and "@" not in unquote(pair[1]))
        return Uri(self.scheme, self.place, self.user if self.password is None else None, None, options)


def is_uri(path: str | os.PathLike[str]) -> bool:
    return _SCHEME.match(os.fspath(path)) is not None


def redact(path: str) -> str:
    """A URI without its credentials and options, fit for a message. A local path stays as it is."""
    return dataclasses.replace(Uri.parse(path).without_secrets(), options=()).text() if is_uri(path) else path


def without_secrets(path: str) -> str:
    """A URI that names the same place, for use with credentials from the environment."""
    return Uri.parse(path).without_secrets().text() if has_secrets(path) else path


def has_secrets(path: str) -> bool:
    return is_uri(path) and (uri := Uri.parse(path)) != uri.without_secrets()


def joined(uri: str, relative: str) -> str:
    """The URI of a path relative to a folder's URI, with the same credentials and options."""
    folder = Uri.parse(uri)
    return dataclasses.replace(folder, place=posixpath.normpath(posixpath.join(folder.place, relative))).text()
