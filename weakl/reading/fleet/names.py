"""Sites' names, and how a known site is told from a new one when a morning's data spells it another way."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from encodings.aliases import aliases

from weakl.data.columns import label
from weakl.errors import listing, warn

FEWEST_ROW_NUMBERS = 100
"""More new sites than this, each with next to no rows, are taken for a slip."""
_CODE_PAGES = ("utf-8", *(f"cp{number}" for number in (*range(1250, 1259), 850, 852, 866, 932, 936, 949, 950)))
"""Those in which a morning's file is commonly saved."""
_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_ORDERS = ((_YEAR, _MONTH, _DAY), (_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR))
_DATE = "|".join(r"[-_.]?".join(order) for order in _ORDERS)
_TIME = r"(?:[T_ -]?[0-2]\d(?:[-_.:]?[0-5]\d){1,2}Z?)?"
_STAMP = re.compile(rf"[-_. ]*(?<!\d)(?:{_DATE}){_TIME}(?!\d)")
_NUMBER = re.compile(r"\d+(\.\d*)?(e\+?\d{1,2})?")
_GROUPED_NUMBER = re.compile(r"\d{1,3}([, ]\d{3})+")


def site_name(value: object) -> str:
    return unicodedata.normalize("NFC", label(value).strip())


def joined_name(parts: Sequence[str]) -> str:
    """The name of a site that several columns or folders give. A slash within one is written as in a URL."""
    return parts[0] if len(parts) == 1 else "/".join(part.replace("/", "%2F") for part in parts)


def name_parts(site: str, count: int) -> list[str]:
    """The reverse of `joined_name`. A name that has not so many parts stands for each."""
    parts = site.split("/")
    return [part.replace("%2F", "/") for part in parts] if len(parts) == count > 1 else [site] * count


def without_date(name: str) -> str:
    """A file's name less the date of its export. One that is only a date stays."""
    rest, dates = _STAMP.subn("", name)
    rest = rest.strip("-_. ")
    return rest if dates and rest else name


def plain_spelling(name: str) -> str:
    """What is left of a name without its case, spacing, padding and number format."""
    text = unicodedata.normalize("NFKC", name).casefold()
    text = " ".join(text.replace("_", " ").split())
    if _GROUPED_NUMBER.fullmatch(text):
        text = re.sub("[, ]", "", text)
    if _NUMBER.fullmatch(text):
        digits = format(Decimal(text), "f")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    text = re.sub(r"(?<![\d.])0+(?=\d)", "", text)
    # Between two numbers a space tells "1 12" from "11 2".
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def _as_bytes(name: str, encodings: Iterable[str]) -> Iterator[bytes]:
    for encoding in encodings:
        with contextlib.suppress(UnicodeError, LookupError):
            yield name.encode(encoding)


class SiteNames:
    """The `known` sites, by any spelling. If their names `are_files`, a date in one does not count.

    `renamed` gives today's name for each former one.
    """

    def __init__(self, known: Iterable[str], are_files: bool, renamed: Mapping[str, str] | None = None) -> None:
        self._renamed = renamed or {}
        self._known, self._are_files = {*known, *self._renamed}, are_files
        self._by_spelling: dict[str, list[str]] = {}
        self._respelt: dict[str, str] = {}

    def site_of(self, name: str) -> str:
        """The site that a name in the data stands for. One that could be several known sites is none of them."""
        name = self._spelt_as_known(name)
        return self._renamed.get(name, name)

    def is_known(self, name: str) -> bool:
        return name in self._known or len(self._alike(name)) == 1

    def _spelt_as_known(self, name: str) -> str:
        if not name or name in self._known:
            return name
        if name not in self._respelt:
            alike = self._alike(name)
            self._respelt[name] = alike[0] if len(alike) == 1 else self._as_new(name)
        return self._respelt[name]

    def warn_of_matches(self) -> None:
        """Say which names were taken for others, and which could not be."""
        if pairs := [f"`{name}` as `{site}`" for name, site in self._respelt.items() if name != site]:
            are_misread = any(
                self._spelling(name) not in self._by_spelling and self._misread(name) for name in self._respelt
            )
            warn(
                f"{len(pairs):,} name(s) were read as another spelling: {listing(pairs)}. If one is a site of its "
                "own, run the job on data that has both."
                + " The file's code page was misjudged: save it as UTF-8, or set the job's `encoding`."
                * are_misread
            )
        for name in self._respelt:
            if len(alike := self._alike(name)) > 1:
                warn(f"`{name}` could be any of {listing(alike)}, so it counts as a new site. Check its spelling.")

    def _alike(self, name: str) -> list[str]:
        if not self._by_spelling:  # Most mornings never need it.
            for site in sorted(self._known):
                self._by_spelling.setdefault(self._spelling(site), []).append(site)
        return self._by_spelling.get(self._spelling(name), []) or self._misread(name)

    def _misread(self, name: str) -> list[str]:
        """The known sites whose bytes give this name in another code page. A few rows cannot show which they have."""
        if name.isascii():
            return []
        return sorted(
            {site for spelt in _as_bytes(name, set(aliases.values())) for site in self._by_bytes.get(spelt, ())}
        )

    @functools.cached_property
    def _by_bytes(self) -> dict[bytes, set[str]]:
        found: dict[bytes, set[str]] = {}
        for site in (site for site in self._known if not site.isascii()):
            for spelt in _as_bytes(site, _CODE_PAGES):
                found.setdefault(spelt, set()).add(site)
        return found

    def _spelling(self, name: str) -> str:
        return plain_spelling(without_date(name) if self._are_files else name)

    def _as_new(self, name: str) -> str:
        """With its date, it would start another site every morning. Where known names have dates, they are numbers."""
        has_date = self._are_files and without_date(name) != name
        if has_date and all(without_date(site) == site for site in self._known):
            return without_date(name)
        return name
