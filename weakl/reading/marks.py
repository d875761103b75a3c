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
    marks: list[str] = []
    for sentence in re.split(r"(?<=[^\W\d]{3})[.;]\s+(?=[A-Z])", line[:1000].replace("−", "-")):
        if not re.search(_MISSING, sentence):
            continue
        numbers = [number for number in re.findall(_NUMBER, sentence) if re.fullmatch(_NEVER_A_COUNT, number)]
        numbers = [number for number in numbers if re.search(r"(\d)\1|3276[78]|[eE]", number.replace(".", ""))]
        marks += numbers or ([] if re.search(_COUNTS, sentence) else _called_marks(sentence))
    return tuple(marks)


def _called_marks(sentence: str) -> list[str]:
    """The numbers of a legend, such as "0 = missing, 1 = measured", are those of a column of flags."""
    codes = list(re.finditer(f"{_NUMBER}|{_WORD}", sentence))
    explained = [code for code in codes if re.search(_MEANS, sentence[code.end() :])]
    ends = [*(code.start() for code in explained), len(sentence)][1:]
    called = [
        code for code, end in zip(explained, ends, strict=True) if re.search(_MISSING, sentence[code.end() : end])
    ]
    is_legend = len(called) < len(explained)
    if codes and not re.search(r"\w", sentence[codes[-1].end() :]):
        before, last = sentence[: codes[-1].start()], codes[-1][0]
        follows_its_key = re.search(r"[:=]\s*$", before) or (last[0] == "-" and len(before.split()) <= 2)
        if re.search(_MARKED_AS, before) or (follows_its_key and not last[0].isdigit()):
            called.append(codes[-1])
    flags = _NUMBER if is_legend else "[1-9]"
    return [code[1] or code[0] for code in called if not re.fullmatch(flags, code[0])]
