"""Turn a file's bytes into lines of text, a piece at a time, so that its size makes no difference."""

import codecs
import io
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator

from weakl.errors import InputError

LONGEST_LINE = 2**22
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("cp1252", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)
"""A few words do not tell the other code pages from Windows-1252, so those must be stated."""
_NOT_ASCII = re.compile(rb"[\x80-\xff]|\0[^\0]\0")
_PIECE_BYTES = 2**20
_START_CHARACTERS = 4096
_BYTES_BEFORE, _BYTES_AFTER, _MOST_CELLS = 64, 2**18, 200
"""The sample: so many distinct cells, from so many bytes around the first that is not ASCII."""


def guess_encoding(sample: bytes) -> str | None:
    """The library's guess. None if the bytes are no text."""
    import chardet

    return chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]


def count_lines(text: str) -> int:
    """How many line breaks it has, of any system."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


class Text:
    """The text of some chunks of bytes, which can be gone through once.

    Without a `stated` encoding, there is a `guess` from the first cell on that is not ASCII. Its `start` tells
    its format, and `taken` counts the characters that `lines` has given.
    """

    def __init__(self, origin: str, chunks: Iterable[bytes], stated: str | None, guess: str | None = None) -> None:
        self.origin, self.stated, self.guess, self.taken = origin, stated, guess, 0
        parts = (chunk[at : at + _PIECE_BYTES] for chunk in chunks for at in range(0, len(chunk), _PIECE_BYTES))
        # Files that were pasted together have a byte-order mark each.
        pieces = (piece.replace("\ufeff", "") for piece in self._decoded(parts))
        first: list[str] = []
        while sum(map(len, first)) < _START_CHARACTERS and (piece := next(pieces, None)) is not None:
            first.append(piece)
        self.start = "".join(first)[:_START_CHARACTERS]
        self._pieces = itertools.chain(first, pieces)
        self._batches = self._split()
        self._seen: deque[list[str]] = deque()

    @property
    def encoding(self) -> str:
        return self.stated or self.guess or "utf-8"

    @property
    def doubtful_encoding(self) -> str | None:
        """A guessed code page. Unlike Unicode, it may well be the wrong one."""
        return self.guess if self.guess and not self.guess.startswith("utf") else None

    def whole(self) -> str:
        return "".join(self._pieces)

    def preview(self) -> Iterator[list[str]]:
        """As `lines`, but what this gives is kept, and comes again."""
        yield from list(self._seen)
        for batch in self._batches:
            self._seen.append(batch)
            yield batch

    def lines(self) -> Iterator[list[str]]:
        """In batches, and with their line breaks."""
        while batch := (self._seen.popleft() if self._seen else next(self._batches, None)):
            self.taken += sum(map(len, batch))
            yield batch

    def _split(self) -> Iterator[list[str]]:
        unfinished, before = "", 0
        for piece in self._pieces:
            batch = io.StringIO(unfinished + piece, newline="").readlines()
            if len(unfinished) + len(piece) > LONGEST_LINE and max(map(len, batch)) > LONGEST_LINE:
                line = before + 1 + [len(own) > LONGEST_LINE for own in batch].index(True)
                raise InputError(
                    f"{self.origin}, line {line:,} is a line of over {LONGEST_LINE:,} characters, so this is no table. "
                    "Check `path`."
                )
            unfinished = batch.pop() if batch and not batch[-1].endswith("\n") else ""
            before += len(batch)
            if batch:
                yield batch
        if unfinished:
            yield [unfinished]

    def _decoded(self, chunks: Iterator[bytes]) -> Iterator[str]:
        if not (self.stated or self.guess):
            held = b""
            for chunk in chunks:
                held += chunk
                if (b"\0" in held or not held.isascii()) and (first := _NOT_ASCII.search(held)):
                    chunks = self._with_guess(held, first.start(), chunks)
                    break
                yield held[:-_BYTES_BEFORE].decode()
                held = held[-_BYTES_BEFORE:]
            else:
                yield held.decode()
                return
        # A byte that does not fit a guess is spelt out: most lie in notes that nobody reads, and no two names merge.
        decoder = codecs.getincrementaldecoder(self.encoding)("strict" if self.stated else "backslashreplace")
        lines = 0
        try:
            for chunk in chunks:
                piece = decoder.decode(chunk)
                lines += count_lines(piece) if self.stated else 0
                yield piece
            yield decoder.decode(b"", final=True)
        except UnicodeError as error:
            sound = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            line = 1 + lines + count_lines(sound.decode(self.encoding, "ignore"))
            raise InputError(
                f"{self.origin}, line {line:,} is not text in {self.encoding}. Correct `encoding`, or export it as CSV."
            ) from None

    def _with_guess(self, chunk: bytes, first: int, rest: Iterator[bytes]) -> Iterator[bytes]:
        """Guess from the cells around the chunk's `first` byte that is not ASCII, and give all the bytes back."""
        read, size, end = [chunk], len(chunk), first + _BYTES_AFTER
        while size <= end and (more := next(rest, None)) is not None:
            read.append(more)
            size += len(more)
        cells = re.split(rb"[,;\t\r\n]", b"".join(read)[max(0, first - _BYTES_BEFORE) : end])
        # Numbers would drown the few words, and a cell that was cut may end within a letter.
        telling = list(filter(_NOT_ASCII.search, dict.fromkeys(cells[:-1] if size > end else cells)))
        self.guess = guess_encoding(b"".join(cell + b"\n" for cell in telling[:_MOST_CELLS]))
        if self.guess is None:
            raise InputError(f"{self.origin} is not text. Export the data as CSV or, if it is text, set `encoding`.")
        return itertools.chain(read, rest)
