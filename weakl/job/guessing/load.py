"""Which column is the load, whether it has an export beside it, and whether it is a register."""

import itertools
import re
from collections.abc import Sequence

import pandas as pd

from weakl.data.text import fullmatch
from weakl.errors import InputError, listing, warn
from weakl.job.guessing.hints import Hints
from weakl.job.weather import names_a_lead
from weakl.reading.cells import Cells
from weakl.reading.header import site_likeness, words
from weakl.reading.stamps import as_text
from weakl.reading.values import MISSING_MARKS

_UNIT = r"\b([kmg] ?)?(w ?h?|va)\b|\bm ?3\b"
_LOAD = r"load|demand|consom|consum|verbrauch|\b(\w*netz|gesamt)?last(gang)?\b|carga|carico"
_PLAINLY = r"load|demand|nd|consumption|consommation|consumo|verbrauch|last|carga|carico"
_NOT_THE_LOAD = (
    r"forecast|pr[eé]vision|prognos|ahead|lag|\bd \d|smooth|reactive|blind|\b[km] ?varh?\b|factor|price|cost"
    r"|tariff(?! \d)|flag|quality|status|capacity|rating|limit"
)
_IMPORT = r"import\w*|delivered|\w*bezug|soutirage|afname|levering|offtake|forward|prelev\w+|1 8 \d"
_EXPORT = r"export\w*|received|\w*einspeis\w+|inje[ck]t\w+|teruglever\w+|feed ?in|reverse|vertid[ao]|immess\w+|2 8 \d"
_IMPORT_LABELS = rf"{_IMPORT}|consum\w+|verbrauch|in|imp|ai|e \d"
_EXPORT_LABELS = rf"{_EXPORT}|generation|production|out|exp|ae|b \d"
_TARIFF = (
    r"day(time)?|night(time)?|(on|off|mid|super ?off)? ?peak|shoulder|h[pc]|[hn]t|heures? (pleine|creuse)s?|tag|nacht"
    r"|(hoch|nieder|neben)tarif|dal|piek|punta|llano|valle|(tarif+|tarifa|tarief|rate) \d"
)
_SAMPLE = 2000


def holds_numbers(column: pd.Series) -> bool:
    """An empty column does: its site may start later."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column.dtype.kind in "iuf"
    text = as_text(column.iloc[:: -(-len(column) // _SAMPLE) or 1]).str.lower()
    text = text[~text.isin(MISSING_MARKS)]
    return text.empty or fullmatch(text, r"[-+−(]?[\d.,][\d\pZ.,'’]*(e[-+]?\d+)?[-)]?").mean() > 0.5


def as_numbers(column: pd.Series) -> pd.Series:
    """Roughly: enough to compare a column's values."""
    return pd.to_numeric(as_text(column).str.replace(",", "."), errors="coerce").astype(float)


def load_keys(cells: Cells, names: Sequence[str], hints: Hints, are_all_rows: bool = False) -> dict[str, object]:
    """The `target` among some columns, with `net` if an export or further tariffs stand beside it."""
    names = [name for name in names if _may_have_loads(cells, name, are_all_rows)] or names
    numbers = [name for name in names if holds_numbers(cells.frame[name])]
    plausible = [name for name in numbers if not re.search(_NOT_THE_LOAD, words(name))]
    plausible = [name for name in plausible if not _is_lead_of_another(name, plausible)]
    imports, exports = ([name for name in plausible if _has(kind, name)] for kind in (_IMPORT, _EXPORT))
    others = _named_as_load([name for name in plausible if name not in (*imports, *exports)], cells)
    are_sides = all(len(own) == 1 or _are_tariffs(cells, own) for own in (imports, exports))
    if are_sides and not others and not set(imports) & set(exports):
        return {"target": imports[0], "net": _factors(cells, imports, exports)}
    found = _likeliest([name for name in plausible if name not in exports], cells)
    found = found or [name for name in numbers if not site_likeness(name)] or list(names)
    if not exports and _are_tariffs(cells, found):
        return {"target": found[0], "net": _factors(cells, found, [])}
    if len(found) == 1 and found != exports:
        if len(exports) == 1 and not imports:
            setting = hints.setting("data.net", _factors(cells, found, exports))
            warn(f"`{exports[0]}` looks like an export, and is not taken off `{found[0]}`. To do so, give {setting}.")
        return {"target": found[0]}
    advice = f"Name it with {hints.flag('target')}."
    imports = imports or (found if all(map(is_tariff, found)) else [])
    if imports and len(imports + exports) > 1:
        advice += f" To add the channels up, give {hints.setting('data.net', _factors(cells, imports, exports))}."
    elif len(found) > 1:
        advice += f" If each is a site, give {hints.setting('fleet.columns', _pattern(found, list(cells.frame)))}."
    raise InputError(f"{cells.origin}: which of {listing(found or cells.header)} is the load? {advice}")


def _is_lead_of_another(name: str, names: Sequence[str]) -> bool:
    """As `load t+1` is of `load`. Alone, `Transformer T-1` is a load."""
    own = set(words(name).split())
    return names_a_lead(name) and any(set(words(other).split()) < own for other in names)


def _may_have_loads(cells: Cells, name: str, are_all_rows: bool) -> bool:
    """An empty column has none, unless its name says that it may fill later: an export, or a load in other rows."""
    column = cells.frame[name]
    if any(not as_text(part).str.lower().isin(MISSING_MARKS).all() for part in (column[:_SAMPLE], column)):
        return True
    return _has(_EXPORT, name) or (not are_all_rows and bool(_likeliest([name], cells)))


def is_tariff(name: str) -> bool:
    return _has(_TARIFF, name)


def names_a_direction(name: str) -> bool:
    return _has(f"{_IMPORT}|{_EXPORT}", name)


def take_turns(table: pd.DataFrame) -> bool:
    """Whether few rows have a load in more than one column."""
    counts = (table.fillna(0) != 0).sum(axis=1)
    return bool((counts > 1).sum() < 0.25 * (counts > 0).sum())


def _are_tariffs(cells: Cells, names: Sequence[str]) -> bool:
    """Whether some columns are named as tariffs, and take turns as those do: by their values, or by their rises."""
    if len(names) < 2 or not all(map(is_tariff, names)):
        return False
    table = cells.frame[list(names)][:_SAMPLE].apply(as_numbers)
    return take_turns(table) or take_turns(table.diff())


def _factors(cells: Cells, imports: Sequence[str], exports: Sequence[str]) -> dict[str, float]:
    """Those of `net`, which bring all channels to the first one's unit."""
    signs = dict.fromkeys(imports, 1) | {name: export_factor(cells.frame[name]) for name in exports}
    units = {name: re.search(r"\b([kmg])? ?wh?\b", words(name)) for name in signs}
    powers = {name: " kmg".index(unit[1] or " ") for name, unit in units.items() if unit}
    first = next(iter(powers.values()), 0)
    return {name: sign * 1000 ** (powers.get(name, first) - first) for name, sign in signs.items()}


def _likeliest(names: Sequence[str], cells: Cells) -> list[str]:
    """Those whose names say best that they are the load."""
    named = _named_as_load(names, cells)
    plain = [name for name in named if name == "y"] or list(filter(_is_plainly_load, named))
    actual = [name for name in named if re.search("actual.*load", words(name))]
    measured = [name for name in names if re.search(f"power|energy|leistung|{_UNIT}", words(name))]
    return plain or actual or [name for name in names if name in named or name in measured]


def _named_as_load(names: Sequence[str], cells: Cells) -> list[str]:
    has_y = "y" in names and ("ds" in cells.frame or cells.frame["y"].nunique() > 1) and "x" not in names
    return [
        name for name in names if _is_plainly_load(name) or re.search(_LOAD, words(name)) or (name == "y" and has_y)
    ]


def _is_plainly_load(name: str) -> bool:
    return bool(re.fullmatch(_PLAINLY, re.sub(_UNIT, "", words(name)).strip()))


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


def _has(kind: str, name: str) -> bool:
    return bool(re.search(rf"\b({kind})\b", words(name)))
