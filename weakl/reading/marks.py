"""The marks for a missing value that a file declares, above its table, in its header or below it."""

import functools
import re

from weakl.reading.cells import Cells
from weakl.reading.source import DetectedFormat

DECLARED = "declared missing"
"""The key of a detected format that lists them, for later files that say nothing."""
_MISSING = (
    r"(?i)missing|no[ _-]?(data|value|reading)|not (available|measured|recorded)|unavailable|invalid|\bgaps?\b|\bnull"
    r"|fill[ _]?value|error (value|code)|\bna[ _.]?(values?|strings?)|fehl(wert|end|kenn)|ausf[aä]ll"
    r"|keine (daten|\w*werte?)|manquant|absence|indisponible|faltante|ausente|perdido|sin dato|sem dado|mancant"
    r"|ontbre|saknad|puuttuv|brak dan"
)
_NUMBER = r"(?<![\w.:/-])-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?(?![\w/%-]|[.:]\d|\s%)"
_NEVER_A_COUNT = r"-[\d.,]*[1-9].*|9{3,}([.,]\d+)?|99[.,]9+|8{4,}|32767|65535|[\d.]+[eE]\+?\d\d"
_MARKED_AS = (
    r"(?i)\b(as|by|with|to|als|mit|durch|par|comme|con|como|come|met|is|are|marks?|marker|codes?|flag|symbol"
    r"|indicator|value)\W*$"
)
_MEANS = r"(?i)^\W*?(=|(means?|marks?|indicates?|denotes?|represents?|stands? for|bedeutet|signifie|indique|indica)\b)"
_COUNTS = r"(?i)\b(number|count|total|share|anzahl|nombre|longer|shorter|up to|interpolat\w+|estimat\w+)\b"
_WORD = r"""["'“„«]\s*([^\s"'”“»]{1,10})\s*["'”“»]|(?<![^\s:=(])([A-Z]{1,5}|[a-z]|[*#/.xX_-]{1,8})(?![^\s.,;:=)])"""


def declared_marks(cells: Cells, detected_format: DetectedFormat) -> list[str | float]:
    """Those of this file, and those that other files of its source have declared."""
    lines = [*(" ".join(row) for row in cells.preamble), *cells.spelt.values(), *cells.remarks]
    found = [mark for line in lines for mark in _marks_in(line)]
    marks = list(dict.fromkeys([*filter(None, detected_format.get(DECLARED, "").split("\n")), *found]))
    if marks:
        detected_format[DECLARED] = "\n".join(marks)
    return [float(mark.replace(",", ".")) if re.fullmatch(_NUMBER, mark) else mark for mark in marks]


@functools.lru_cache(maxsize=1024)
def _marks_in(line: str) -> tuple[str, ...]:
    """A number such as -999 counts wherever it stands. Any other must be called the mark: it may be a count."""
    marks = []
    for sentence in re.split(r"(?<=[^\W\d]{3})[.;]\s+(?=[A-Z])", line[:1000].replace("−", "-")):
        if not re.search(_MISSING, sentence):
            continue
        numbers = [found[0] for found in re.finditer(_NUMBER, sentence) if re.fullmatch(_NEVER_A_COUNT, found[0])]
        marks += [number for number in numbers if _is_plainly_a_mark(number, sentence)]
        for found in () if numbers or re.search(_COUNTS, sentence) else re.finditer(f"{_NUMBER}|{_WORD}", sentence):
            before, after = sentence[: found.start()], sentence[found.end() :]
            is_text = not re.fullmatch(_NUMBER, found[0])
            is_last = not re.search(r"\w", after)
            is_named = re.search(_MARKED_AS, before) or (is_text and re.search(r"[:=]\s*$", before))
            if (is_named and is_last) or re.search(_MEANS, after):
                marks.append(found[1] or found[0])
    return tuple(marks)


def _is_plainly_a_mark(number: str, sentence: str) -> bool:
    """In a row of facts, -3.7 may be a longitude."""
    return bool(re.search(r"(\d)\1|32768|[eE]", number.replace(".", ""))) or len(re.findall(_NUMBER, sentence)) == 1
