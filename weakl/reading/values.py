"""From cells to numbers and labels."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from weakl.data.columns import label
from weakl.data.text import TEXT, fullmatch
from weakl.errors import InputError, warn
from weakl.reading.cells import Cells
from weakl.reading.source import AmbiguityError, DetectedFormat, Format

MISSING_MARKS = ("", "-", "--", "–", "—", "?", "nd", "n.d.", "n/a", "n/e", "na", "n.a.", "nan", "null", "none", "#n/a")
_FLAGS = {"true": "1", "false": "0", "vrai": "1", "faux": "0", "wahr": "1", "falsch": "0"}
_SPACES = " \u00a0\u202f\u2009'’"
_FROM_WORKBOOK = r"-?\d\.\d{17}e[-+]\d+"


def _spelling(decimal: str, thousands: str) -> str:
    separator = f"[{thousands}{_SPACES}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|{_FROM_WORKBOOK}"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def parse_values(
    cells: Cells,
    names: Collection[str],
    form: Format,
    detected_format: DetectedFormat,
    numeric: Collection[str],
    labels: Collection[str],
    sites: Collection[str] = (),
    codes: Collection[str] = (),
) -> pd.DataFrame:
    """Each column as floats or as text. `numeric` ones must hold numbers; `labels` may mix numbers and words.

    In `sites`, NA and ND are places rather than marks of a missing value. `codes` stay text.
    """
    columns, spelt = {}, {}
    for name in names:
        column = cells.frame[name]
        if pd.api.types.is_numeric_dtype(column) and name not in codes:
            columns[name] = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
        elif pd.api.types.is_datetime64_any_dtype(column):
            columns[name] = (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
        else:
            text = column.astype(TEXT).fillna("").str.strip()
            marks = (
                ("",)
                if name in sites
                else (*MISSING_MARKS, *(mark.lower() for mark in form.missing if isinstance(mark, str)))
            )
            numbers = _number_cells(text, marks)
            fits = {sign: fullmatch(numbers, spelling) for sign, spelling in _SPELLINGS.items()}
            readable = fits["."] | fits[","]
            has_words = name not in numeric and not readable.all() and (name in labels or readable.mean() < 0.5)
            if has_words or name in codes:
                columns[name] = _labels(cells, name, text.mask(text.str.lower().isin(set(marks) - {"none"})))
            else:
                spelt[name] = numbers, _possible_signs(cells, name, numbers, fits, form)
    shown = {signs[0] for _, signs in spelt.values() if len(signs) == 1}
    for name, (numbers, signs) in spelt.items():
        sign = signs[0] if len(signs) == 1 else _settled_sign(cells, name, numbers, shown, detected_format)
        columns[name] = _numbers(numbers, sign).reindex(cells.frame.index)
    if len(shown) == 1:
        detected_format["decimal"] = shown.pop()
    missing = [mark for mark in form.missing if not isinstance(mark, str)]
    for name, column in columns.items():
        if column.dtype == float and name not in sites:
            if np.isinf(column.to_numpy()).any():
                raise _not_a_number(cells, name, np.isinf(column).idxmax())
            columns[name] = column.mask(column.isin(missing)) if missing else column
    return pd.DataFrame({name: columns[name] for name in names}, index=cells.frame.index)


def holds_codes(column: pd.Series) -> bool:
    """Whether a float would change some of its labels, as it would 007 or a meter's 18 digits."""
    return column.dtype != float and bool(fullmatch(column.drop_duplicates(), r"\s*(0\d+|\d{16,})\s*").any())


def as_labels(column: pd.Series) -> pd.Series:
    return column.map(label, na_action="ignore").astype(TEXT)


def _number_cells(text: pd.Series, marks: Collection[str]) -> pd.Series:
    lower = text.str.lower().str.replace("−", "-")
    lower = lower[~lower.isin(marks)]
    if lower.str.contains("[０-９]").any():
        lower = lower.str.normalize("NFKC")
    if lower.str.endswith((")", "-")).any():  # Accountants' negatives: (1.5) and 1.5-.
        lower = lower.str.replace(r"^\((\d[^()]*)\)$|^(\d[^-]*)-$", r"-\1\2", regex=True)
    return lower.replace(_FLAGS) if lower.isin(_FLAGS).any() else lower


def _labels(cells: Cells, name: str, text: pd.Series) -> pd.Series:
    foreign = text.str.contains(r"[^ -~]")
    if cells.guessed_encoding and foreign.any():
        line = foreign.idxmax()
        warn(
            f'{cells.place(line)}: `{name}` was read as "{text[line]}" ({cells.guessed_encoding}). '
            "If that is wrong, set `encoding`."
        )
    return text.str.normalize("NFC") if foreign.any() else text


def _possible_signs(cells: Cells, name: str, numbers: pd.Series, fits: dict[str, pd.Series], form: Format) -> list[str]:
    """The decimal signs under which every cell of the column is a number."""
    allowed = [form.decimal] if form.decimal else list(fits)
    signs = [sign for sign in allowed if fits[sign].all()]
    if signs:
        return signs
    likelier = max(allowed, key=lambda sign: fits[sign].sum())
    line = (~fits[likelier]).idxmax()
    if fits["."][line] or fits[","][line]:
        raise InputError(
            f'{cells.place(line)}: `{name}` is "{numbers[line]}", but its decimal sign is "{likelier}" elsewhere. '
            "Correct the cell, or `decimal`."
        )
    raise _not_a_number(cells, name, line)


def _not_a_number(cells: Cells, name: str, line: int) -> InputError:
    text = str(cells.frame[name][line]).strip()
    what = "infinite" if re.fullmatch(r"[-+]?(inf(inity)?|∞|[\d.]+e\+?\d+)", text.lower()) else "not a number"
    return InputError(
        f'{cells.place(line)}: `{name}` is "{text[:60]}", which is {what}. '
        "Correct it or, if it marks a missing value, list it under `missing`."
    )


def _settled_sign(cells: Cells, name: str, numbers: pd.Series, shown: set[str], detected_format: DetectedFormat) -> str:
    """The decimal sign of a column that reads both ways, such as 1,234, from the rest of the file."""
    doubtful = numbers.str.contains("[.,]") & ~fullmatch(numbers, _FROM_WORKBOOK)
    if not doubtful.any():
        return "."
    if not shown:
        sample = pd.Series(cells.sample, dtype=TEXT).str.lower()
        point, comma = (fullmatch(sample, spelling) for spelling in _SPELLINGS.values())
        shown = {sign for sign, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    if len(shown) == 1:
        return next(iter(shown))
    line = doubtful.idxmax()
    if "decimal" in detected_format:
        return detected_format["decimal"]
    if cells.delimiter == "," and "." in numbers[line]:
        return "."
    raise AmbiguityError(
        f'{cells.place(line)}: in `{name}`, "{numbers[line]}" may have a decimal sign or a thousands separator. '
        'Set `decimal` to "." or ",".'
    )


def _numbers(numbers: pd.Series, decimal: str) -> pd.Series:
    thousands = "," if decimal == "." else "."
    plain = numbers.str.replace(f"[{thousands}{_SPACES}]", "", regex=True).str.replace(",", ".")
    exact = plain.mask(fullmatch(numbers, _FROM_WORKBOOK), numbers) if decimal == "," else plain
    return exact.str.removeprefix("+").astype("float64[pyarrow]").astype(float)
