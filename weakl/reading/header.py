"""Find the header among a file's first rows, and the wanted columns in it."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from weakl.errors import InputError
from weakl.reading.source import Format
from weakl.reading.step_columns import step_columns

MOST_COLUMNS = 10_000
HEAD_ROWS = 200

Row = tuple[int, Sequence[str]]
"""A line number and its cells."""

_NUMBER = re.compile(r"[-+]?\d[\d\s.,:/TZ+-]*|-?\d\.\d+e[-+]\d+")
_DATE = re.compile(
    r"(?:[^\W\d]{2,10}\.?,? )?(?:\d{1,4}(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)\d{1,4}(?!\d)|\d{4}年\d|(?:19|20)\d{6}"
    r"|\d\d?\w{0,2}[-/. ]{0,2}[^\W\d]{3,10}[-/., ]{0,2}\d{2,4}|[^\W\d]{3,10}\.? \d\d?\w{0,2},? \d{4})"
)
_SITE = re.compile(
    r"\b(sites?|meter|feeder|substation|transformer|building|customer|household|client|asset|device|series|location|zone"
    r"|region|area|name|nmi|mpan|mprn|ean|cups|pod|prm|pdl|zahler\w*|compteur|contador|\w*id)\b(?<!time zone)(?<!grid)"
    r"(?<!valid)(?<!humid)(?! (reading|load|demand|temp))"
)
_UNIT = re.compile(r"[\[(].*[\])]|[kMG]?Wh?|°.")


def folded(name: object) -> str:
    """Headers match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())


def squeezed(name: object) -> str:
    """`Hour Ending`, `HourEnding` and `hour_ending` are one name in the files of one source."""
    return re.sub(r"(?<!\d)[ _]+|[ _]+(?!\d)", "", folded(name))


def words(name: str) -> str:
    """`DryBulb_2m (°C)` as `dry bulb 2 m ° c`."""
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFC", plain))
    return " ".join(re.findall(r"[^\W\d_]+|\d+|°", spaced.casefold()))


def site_likeness(name: str) -> int:
    """How surely a column of this name tells sites apart, from 0 to 2."""
    return 2 if words(name) in ("site", "site id", "unique id") else int(bool(_SITE.search(words(name))))


def matches(cells: Iterable[str], expected: Iterable[str]) -> int:
    return len({folded(cell) for cell in cells} & {folded(name) for name in expected})


def date_position(cells: Sequence[str]) -> int | None:
    """The first cell that starts with a date."""
    return next((position for position, cell in enumerate(cells[:20]) if _DATE.match(cell.strip())), None)


def header_position(head: Sequence[Row], expected: Sequence[str]) -> int:
    """The row that holds the most expected names; with none to go by, the fullest row of words just above the data."""
    rows = [cells for _, cells in head]
    filled = [[cell.strip() for cell in cells if cell.strip()] for cells in rows]
    is_words = [_is_words(cells) for cells in filled]
    start = _start_of_data(rows, is_words)
    data_width = max(map(len, filled[start : start + 20]), default=0) if start is not None else MOST_COLUMNS
    # A preamble may be a small table of its own, which its row of numbers sets apart.
    above = range(start or 0)[::-1]
    nearest = list(itertools.takewhile(lambda position: is_words[position], above))

    def merit(position: int) -> tuple[int, ...]:
        below = next((later for later in range(position + 1, len(head)) if filled[later]), position)
        width = 0 if _is_units(filled[position]) else len(filled[position])
        is_unnamed = start is not None and not rows[position][0].strip() and date_position(rows[start]) == 0
        is_wide_enough = 2 * (width + (is_unnamed and width > 0)) > data_width
        return (
            matches(filled[position], expected),
            position in nearest and is_wide_enough,
            is_words[position] and (is_wide_enough or start is None),
            start is None or position <= start,
            min(width, data_width),
            start is not None and len(rows[position]) == len(rows[start]),
            not is_words[below],
        )

    return rows.index(rows[max(range(len(head)), key=merit)])


def with_time_named(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The header, in which a first column of dates without a name is `time`, as pandas and R leave it."""
    dated = [cells for cells in rows[:20] if date_position(cells) == 0]
    if not dated or "time" in map(folded, header) or any(date_position(cells[1:]) is not None for cells in dated):
        return list(header)
    return [header[0] if header[0].strip() else "time", *header[1:]]


def pick(origin: str, header: Sequence[str], form: Format, wanted: Collection[str] | None) -> dict[str, int]:
    """The position of each wanted column that the header has."""
    if len(header) > MOST_COLUMNS:
        raise InputError(f"{origin} has {len(header):,} columns, and the limit is {MOST_COLUMNS:,}. Drop unused ones.")
    header = _numbered(header)
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(folded(name), []).append(position)
    if wanted is None:
        renamed = {folded(theirs): ours for ours, theirs in form.rename.items()}
        wanted = [renamed.get(folded(name), name.strip()) for name in header if name.strip()]
    picked = {}
    for name in wanted:
        theirs = form.rename.get(name, name)
        found = positions.get(folded(theirs)) or positions.get(folded(name), [])
        if len(found) > 1:
            found = [position for position in found if header[position].strip() == theirs] or found
        if len(found) > 1:
            raise InputError(f"{origin}: columns {found[0] + 1} and {found[1] + 1} are both `{theirs}`. Rename one.")
        if found:
            picked[name] = found[0]
    return picked


def _numbered(header: Sequence[str]) -> list[str]:
    """Columns of one name are `name #1`, `name #2` and so on."""
    names = [name.strip() for name in header]
    counts, seen = Counter(names), Counter[str]()
    for position, name in enumerate(names):
        seen[name] += 1
        if name and counts[name] > 1:
            names[position] = f"{name} #{seen[name]}"
    return names


def refuse_repeated(origin: str, header: Sequence[str], form: Format, names: Iterable[str]) -> None:
    """Columns may share a name, unless one is asked for by it."""
    spelt = [name.strip() for name in header]
    repeated = {folded(name): name for name, count in Counter(spelt).items() if count > 1}
    for name in names:
        if theirs := repeated.get(folded(form.rename.get(name, name))):
            first, second, *_ = (position + 1 for position, own in enumerate(spelt) if own == theirs)
            raise InputError(
                f"{origin}: columns {first} and {second} are both `{theirs}`. Rename one, or ask for `{theirs} #1` or "
                f"`{theirs} #2`."
            )


def _is_units(cells: Sequence[str]) -> bool:
    is_titled = len(cells) > 1 and re.fullmatch(r"(?i)units?|unités?|einheit|unidad", cells[0])
    return all(_UNIT.fullmatch(cell) for cell in cells) or bool(is_titled and any(map(_UNIT.fullmatch, cells)))


def _is_words(cells: Sequence[str]) -> bool:
    if date_position(cells) is not None:
        return False
    return not any(_NUMBER.fullmatch(cell) for cell in cells) or step_columns(cells) is not None


def _start_of_data(rows: Sequence[Sequence[str]], words: Sequence[bool]) -> int | None:
    """The first run of rows with numbers that is laid out like the longest."""
    runs = [list(run) for is_words, run in itertools.groupby(range(len(rows)), words.__getitem__) if not is_words]
    if not runs:
        return None

    def layout(run: list[int]) -> tuple[int | None, int]:
        middle = rows[run[len(run) // 2]]
        return date_position(middle), len(middle)

    longest = max(runs, key=lambda run: (layout(run)[0] is not None and len(run) > 2, len(run), run[0]))
    is_dated = layout(longest)[0] is not None
    return next(
        run[0] for run in runs if run is longest or (layout(run) == layout(longest) and (is_dated or len(run) > 2))
    )
