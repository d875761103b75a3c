"""Split lines of text into rows of cells. A quote that is not closed takes no other row with it."""

import contextlib
import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from weakl.errors import InputError
from weakl.reading.decoding import LONGEST_LINE, Text
from weakl.reading.header import HEAD_ROWS, Row, date_position, matches

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")


@dataclass(frozen=True)
class Dialect:
    """How a file's rows are written: their `delimiter`, and how many cells most of them have, if that is known."""

    delimiter: str
    width: int = 0

    def rows(self, origin: str, batches: Iterable[list[str]]) -> Iterator[Row]:
        """Each row depends only on its own lines and later ones, so reading may start at any row."""
        lines: list[str] = []
        at, first_line, width = 0, 1, self.width
        for batch in itertools.chain(batches, [None]):
            lines, first_line, at = lines[at:] + (batch or []), first_line + at, 0
            count = len(lines)
            while at < count:
                # The empty line at the end is taken into a row only by a quote that is still open.
                reader = self._reader(itertools.chain(map(lines.__getitem__, range(at, count)), ["\n"]))
                start, end = at, at
                with contextlib.suppress(csv.Error):  # A cell is too long, as after an open quote.
                    for cells in reader:
                        end = start + reader.line_num
                        if end > count or (end > at + 1 and not self._is_one_row(cells, lines[at:end])):
                            break
                        if len(cells) < width and end == at + 1 and '"' in lines[at]:
                            cells = mended if len(mended := self._alone(lines[at])) == width else cells
                        yield first_line + at, cells
                        at = end
                if at == count or (end > count and batch and sum(map(len, lines[at:])) < LONGEST_LINE):
                    break
                cells = self._alone(lines[at])
                if not lines[at].endswith(("\n", "\r")) and _NUMBER.fullmatch(lines[at].rpartition('"')[2]):
                    raise InputError(
                        f"{origin}, line {first_line + at:,} ends in a number whose quote is not closed, so the file "
                        "may be cut off. Export it again."
                    )
                yield first_line + at, cells
                at += 1

    def _reader(self, lines: Iterable[str], strict: bool = False) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ", strict=strict)

    def _is_one_row(self, cells: Sequence[str], lines: Sequence[str]) -> bool:
        """Whether the lines are joined by a cell with line breaks, and not by two stray quotes."""
        first, *later = map(self._alone, lines)
        rows = [own for own in later if len(own) >= max(self.width, 2)]
        try:
            next(self._reader(lines, strict=True))
        except csv.Error:
            return len(cells) == self.width and not rows
        # A stray quote may be closed by a mark for inches or for ditto. Then a row stands on each line.
        shape = _shape(later[-1])
        is_alike = shape == _shape(first) or (_shape(first) is None and len(first) >= max(self.width, 2))
        return not (shape and is_alike and any(_shape(own) == shape for own in rows))

    def _alone(self, line: str) -> list[str]:
        """The cells of one line. A quote that is not closed is dropped, and its cell gets any spare delimiters."""
        found = _cell_pattern(self.delimiter).findall(line.rstrip("\r\n") + self.delimiter)
        cells = [quoted.replace('""', '"') or plain for quoted, _, plain in found]
        opened = next((position for position, (_, quote, _) in enumerate(found) if quote), self.width)
        if opened < self.width < len(cells):
            last = opened + len(cells) - self.width
            cells[opened : last + 1] = [self.delimiter.join(cells[opened : last + 1])]
        return cells


@functools.cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Its groups are a quoted cell; or else an open quote, if there is one, and the cell."""
    mark, space = re.escape(delimiter), "" if delimiter == " " else " *+"
    return re.compile(f'{space}(?:"((?:[^"]++|"")*+)"{space}|("?)([^{mark}]*+)){mark}')


def _shape(cells: Sequence[str]) -> tuple[str, int] | None:
    """Where a row has its date, or else its first number. The end of a quoted cell is neither."""
    if (position := date_position(["" if '"' in cell else cell for cell in cells[:20]])) is not None:
        return "date", position
    return next((("number", position) for position, cell in enumerate(cells[:20]) if _NUMBER.fullmatch(cell)), None)


def find_dialect(text: Text, delimiter: str | None, expected: Sequence[str]) -> Dialect:
    """That of the first rows. Unless it is given, the delimiter is the one that shows the `expected` names."""
    heads = {}
    for own in delimiter or _DELIMITERS:
        rows = itertools.islice(Dialect(own).rows(text.origin, text.preview()), HEAD_ROWS)
        heads[own] = [cells for _, cells in rows if len(cells) > 1]

    def merit(own: str) -> tuple[int, int, bool, int]:
        width, count = _usual_width(heads[own])
        # A comma is often a decimal sign, so it loses ties.
        return max((matches(cells, expected) for cells in heads[own]), default=0), count, own != ",", width

    best = max(heads, key=merit)
    dated = [cells for cells in heads[best] if date_position(cells) is not None]
    return Dialect(best, _usual_width(dated or heads[best])[0])


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """And how many rows have it."""
    return Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
