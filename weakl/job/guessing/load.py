"""Which column is the load, whether it has an export beside it, and whether it is a register."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from weakl.data.reading.cells import Cells
from weakl.data.reading.header import site_likeness, words
from weakl.data.reading.stamps import as_text
from weakl.data.reading.values import MISSING_MARKS
from weakl.data.text import fullmatch
from weakl.errors import InputError, listing
from weakl.job.guessing.hints import Hints

_UNIT = r"\b([kmg] ?)?(w ?h?|va)\b|\bm ?3\b"
_LOAD = r"load|demand|consom|consum|verbrauch|\b(\w*netz|gesamt)?last(gang)?\b|carga|carico"
_PLAINLY = r"load|demand|nd|consumption|consommation|consumo|verbrauch|last|carga|carico"
_NOT_THE_LOAD = (
    r"forecast|pr[eé]vision|prognos|ahead|lag|\bd \d|smooth|reactive|blind|\b[km] ?varh?\b|factor|price|cost|tariff"
    r"|flag|quality|status|capacity|rating|limit"
)
_IMPORT = r"import\w*|delivered|\w*bezug|soutirage|afname|offtake|forward|prelev\w+|1 8 \d"
_EXPORT = r"export\w*|received|\w*einspeis\w+|inje[ck]t\w+|teruglever\w+|feed ?in|reverse|immess\w+|2 8 \d"
_IMPORT_LABELS = rf"{_IMPORT}|consum\w+|verbrauch|levering|in|imp|ai|e \d"
_EXPORT_LABELS = rf"{_EXPORT}|generation|production|out|exp|ae|b \d"
_SAMPLE = 2000
FEWEST_RISES = 30


def holds_numbers(column: pd.Series) -> bool:
    """An empty column does: its site may start later."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column.dtype.kind in "iuf"
    text = as_text(column.iloc[:: -(-len(column) // _SAMPLE) or 1]).str.lower()
    text = text[~text.isin(MISSING_MARKS)]
    return text.empty or fullmatch(text, r"[-+−(]?[\d.,][\d\pZ.,'’]*(e[-+]?\d+)?[-)]?").mean() > 0.5


def load_keys(cells: Cells, names: Sequence[str], hints: Hints) -> dict[str, object]:
    """The `target` among some columns, with `net` if an export stands beside it."""
    numbers = [name for name in names if holds_numbers(cells.frame[name])]
    plausible = [name for name in numbers if not re.search(_NOT_THE_LOAD, words(name))]
    imports, exports = ([name for name in plausible if _has(kind, name)] for kind in (_IMPORT, _EXPORT))
    others = [name for name in plausible if name not in (*imports, *exports) and re.search(_LOAD, words(name))]
    if len(imports) == len(exports) == 1 and imports != exports and not others:
        return {"target": imports[0], "net": {imports[0]: 1, exports[0]: export_factor(cells.frame[exports[0]])}}
    found = _likeliest([name for name in plausible if name not in exports], cells)
    found = found or [name for name in numbers if not site_likeness(name)] or list(names)
    if len(found) == 1 and found != exports:
        return {"target": found[0]}
    advice = f"Name it with {hints.flag('target')}."
    if imports and exports:
        net = dict.fromkeys(imports, 1) | {name: export_factor(cells.frame[name]) for name in exports}
        advice += f" For a net load, add {hints.setting('data.net', net)}."
    elif len(found) > 1:
        advice += f" If each is a site, give {hints.setting('fleet.columns', _pattern(found, list(cells.frame)))}."
    raise InputError(f"{cells.origin}: which of {listing(found or cells.header)} is the load? {advice}")


def _likeliest(names: Sequence[str], cells: Cells) -> list[str]:
    """Those whose names say best that they are the load."""
    if "y" in names and ("ds" in cells.frame or cells.frame["y"].nunique() > 1) and "x" not in names:
        return ["y"]
    plain = [name for name in names if re.fullmatch(_PLAINLY, re.sub(_UNIT, "", words(name)).strip())]
    actual = [name for name in names if re.search("actual.*load", words(name))]
    named = [name for name in names if re.search(_LOAD, words(name))]
    measured = [name for name in names if re.search(f"power|energy|{_UNIT}", words(name))]
    return plain or actual or [name for name in names if name in named or name in measured]


def _pattern(columns: Sequence[str], header: Sequence[str]) -> str:
    """A glob for some columns of a header."""
    start = common_start(columns).rstrip("0123456789")
    is_telling = sum(name.startswith(start) for name in header) == len(columns) and not re.search(r"[*?\[]", start)
    return f"{start}*" if is_telling else "*"


def common_start(texts: Sequence[str]) -> str:
    agreeing = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in agreeing)


def export_factor(values: pd.Series) -> int:
    """An export may be written as the negative load that it is."""
    text = as_text(values.drop_duplicates())
    negative, nonzero = (fullmatch(text, pattern).sum() for pattern in (r"[-−].*[1-9].*", r".*[1-9].*"))
    return 1 if 2 * negative > nonzero else -1


def channel_sides(labels: Sequence[str]) -> tuple[list[str], list[str]]:
    """Which of a column's values name an import, and which an export."""

    def side(kind: str, sign: str) -> list[str]:
        energy = [label for label in labels if not re.search(_NOT_THE_LOAD, words(label))]
        return [label for label in energy if _has(kind, label) or label.upper() in (f"A{sign}", f"{sign}A")]

    return side(_IMPORT_LABELS, "+"), side(_EXPORT_LABELS, "-")


def is_register(readings: np.ndarray) -> bool:
    """Whether some values in time order all but never fall. A rollover, a new meter or a glitch may make them."""
    changes = np.diff(readings[~np.isnan(readings)])
    rises, falls = changes[changes > 0], -changes[changes < 0]
    small_falls = falls < 10 * np.median(rises) if len(rises) else falls
    return len(rises) >= FEWEST_RISES and len(falls) <= 0.02 * len(rises) and small_falls.sum() <= 0.005 * len(rises)


def _has(kind: str, name: str) -> bool:
    return bool(re.search(rf"\b({kind})\b", words(name)))
