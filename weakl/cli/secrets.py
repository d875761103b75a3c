"""Keep the secrets of the command line's URIs out of all that is printed, such as the parser's own errors."""

import sys
from collections.abc import Sequence
from typing import Any, TextIO

from weakl.storage.uri import has_secrets, redact


def hide_secrets_of(arguments: Sequence[str]) -> None:
    """A URI may be an argument, or follow the `=` of one."""
    values = (value.strip("\"'") for argument in arguments for value in (argument, argument.partition("=")[2]))
    if uris := [value for value in values if has_secrets(value)]:
        sys.stdout, sys.stderr = _Redacting(sys.stdout, uris), _Redacting(sys.stderr, uris)


class _Redacting:
    def __init__(self, stream: TextIO, uris: Sequence[str]) -> None:
        self._stream, self._uris = stream, sorted(uris, key=len, reverse=True)

    def write(self, text: str) -> int:
        for uri in self._uris:
            text = text.replace(uri, redact(uri))
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
