"""Columns of numbers in CSV or plain text."""

import csv
import io
import re
from typing import NamedTuple

import numpy as np

from .._types import Array
from . import text

_STARTS_AS_NUMBER = re.compile(r"""['"(]*[+-]?[.,]?[0-9]|[+-]?(?i:nan|inf|infinity)$""").match
_MISSING = re.compile(r"(?i:n/?a|null|none|missing|[-?.]+|#[a-z/0]+[!?]?)").fullmatch
_ERROR_VALUE = re.compile(r'"?#(N/A|[A-Z/0]+[!?]|NV|#+$)').match
# A mark before exactly three digits may separate thousands.
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?").fullmatch
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]+)?").fullmatch
_ADVICE = "say which with decimal='.' or decimal=',' (--decimal on the command line)"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _content_lines(content: str) -> list[tuple[int, str]]:
    lines = enumerate(content.split("\n"), 1)
    return [
        (number, line)
        for number, line in lines
        if (line.strip(" \t,;|") and line.lstrip(' \t"')[:1] not in ("#", "%"))
        or _ERROR_VALUE(line.strip())
    ]


def _is_words(line: str) -> bool:
    """Whether a line before the numbers is a title or a header."""
    first = re.split(r"[\t,;|]", line.strip(" "), maxsplit=1)[0].strip('" ')
    return not (_STARTS_AS_NUMBER(first) or _MISSING(first) or line.strip() == '""')


def _commas_are_decimal(lines: list[tuple[int, str]], header: str | None) -> bool:
    """For lines with no other separator than commas and spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in lines]
    with_commas = [line for line in bare if "," in line]
    if any(
        re.search(r",[^0-9]|,$|^,|,[^ ]*[,.]|\.[0-9]{0,2},|\.[0-9]{4,},", x) for x in with_commas
    ):
        return False
    if any(" " in line for line in with_commas):
        return True
    has_points = any("." in line and not _GROUPED_BY_POINTS(line) for line in bare)
    looks_decimal = any(re.search(r",0[0-9]|^-0,", line) for line in with_commas) or (
        len(with_commas) < len(bare) and not has_points
    )
    has_several_names = header is not None and "," in re.sub(r'"[^"]*"', "", header)
    if looks_decimal and not has_several_names:
        return True
    if not looks_decimal and (has_several_names or has_points):
        return False
    if header is not None and not has_several_names:
        return True
    number, line = next(each for each in lines if "," in each[1])
    raise ValueError(
        f"line {number}: {text.quoted(line)} could be one number with a decimal comma or two"
        f" numbers; {_ADVICE}"
    )


def _separator(lines: list[tuple[int, str]], header: str | None, decimal: str | None) -> str | None:
    """None for runs of spaces."""
    unquoted = re.sub(r'"[^"\n]*"', "0", "\n".join(line for _, line in lines))
    for mark in ";|":
        if mark in unquoted:
            return mark
    if "\t" in unquoted and not re.search(r",\t|\t,|[^\t\n ] +[^\t\n ]", unquoted):
        return "\t"
    if "," not in unquoted:
        return None
    is_decimal = _commas_are_decimal(lines, header) if decimal is None else decimal == ","
    return None if is_decimal else ","


def _split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        cells = line.split(separator)
    else:
        cells = next(
            csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True)
        )
    return [cell.strip() for cell in cells]


def _without_margins(rows: list[_Row], names: list[str]) -> list[_Row]:
    """Drops the columns at either side that have no name and are empty in every row."""
    lines = [row.cells for row in rows] + [names] * (len(names) == len(rows[0].cells))
    first = min(next((j for j, c in enumerate(cells) if c), len(cells)) for cells in lines)
    end = max(max((j + 1 for j, c in enumerate(cells) if c), default=1) for cells in lines)
    return [_Row(row.line, row.cells[min(first, end - 1) : end]) for row in rows]


def _decimal_mark(rows: list[_Row], separator: str | None) -> str:
    sure: dict[str, _Row] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for row in rows:
        for cell in row.cells:
            if marks := re.findall("[.,]", cell):
                if _MAY_BE_GROUPED(cell):
                    doubtful.setdefault(marks[0], (row.line, cell))
                elif marks.count(marks[-1]) == 1:
                    sure.setdefault(marks[-1], row)
    if len(sure) == 2:
        lines = f"line {sure['.'].line} has a decimal point, but line {sure[','].line}"
        raise ValueError(f"{lines} a decimal comma")
    if sure:
        return next(iter(sure))
    # Semicolons come with decimal commas, so there a point is in doubt too.
    if unsure := doubtful.get(",") or (separator == ";" and doubtful.get(".")):
        line, cell = unsure
        raise ValueError(f"line {line}: {cell!r} could have decimals or thousands; {_ADVICE}")
    return "."


def _number(cell: str, decimal: str, line: int, column: int) -> float | complex:
    place = f"line {line}" + f", column {column}" * bool(column)
    if not cell:
        raise ValueError(f"{place}: the cell is empty")
    word, groups = cell.removeprefix("'"), f"[{',' if decimal == '.' else '.'} ']"
    if re.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}({groups}[0-9]{{3}})+([{decimal}][0-9]*)?", word):
        word = re.sub(groups, "", word)
    if decimal == "," and "." in word:
        raise ValueError(f"{place}: {text.quoted(cell)} has a point, but decimals follow a comma")
    word = word.replace(decimal, ".")
    if (plain := text.plain_number(word)) is not None:
        return float(plain)
    if re.fullmatch(rf"\(?({text.NUMBER}(?=[+-]))?{text.NUMBER}[ij]\)?", word):
        return complex(re.sub(r"i(\)?)$", r"j\1", word))
    raise ValueError(f"{place}: {text.quoted(cell)} is not a number")


def _without_index(rows: list[_Row], names: list[str]) -> list[_Row]:
    """pandas and R write row numbers first, under an empty name or none."""
    width, numbers = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2 or not (len(names) == width - 1 or (len(names) == width and not names[0])):
        return rows
    for start in (0, 1):
        if numbers == [str(k) for k in range(start, start + len(rows))]:
            return [_Row(row.line, row.cells[1:]) for row in rows]
    if len(names) == width:
        raise ValueError(
            f"line {rows[0].line}: the first column has no name, so it may hold row labels, yet it"
            " does not count from 0 or 1; remove it or name it"
        )
    return rows


def _is_header(line: str, following: list[tuple[int, str]]) -> bool:
    """False for a row of numbers whose first cell is spoilt or empty."""
    cells = [cell.strip('" ') for cell in re.split(r"[\t,;|]", line)]
    if not cells[0] and cells[1:] == [str(k) for k in range(len(cells) - 1)] and following:
        return re.match(r'"?0"?[\t,;|]', following[0][1]) is not None  # pandas' default names
    if re.fullmatch(r"\D*\d+[.,]\d+\W*", line) and len(line.split()) <= 2:
        return False  # as in "about 1.5"
    if re.fullmatch(r"\W*\d[\d\W]*", line):
        return False  # as in "$1" or "<5"
    has_numbers = any(text.plain_number(cell) for cell in cells[1:])
    is_as_wide = bool(following) and len(re.split(r"[\t,;|]", following[0][1])) == len(cells)
    return _is_words(line) and not (has_numbers and (is_as_wide or not cells[0]))


def _refuse_empty_rows(content: str, rows: list[_Row]) -> None:
    """Separators alone between rows of several numbers are missing values, not a blank line."""
    inside = content.split("\n")[rows[0].line : rows[-1].line]
    for number, line in enumerate(inside, rows[0].line + 1):
        if line.strip() and not line.strip(" \t,;|"):
            raise ValueError(f"line {number}: every cell is empty")


def _refuse_unquoted_thousands(rows: list[_Row]) -> None:
    """For rows of several cells under a single name."""
    if all(_GROUPED_BY_COMMAS(",".join(row.cells)) for row in rows):
        raise ValueError(
            f"line {rows[0].line}: {','.join(rows[0].cells)!r} could be one number with thousands"
            " or several numbers; quote each number, or name each column"
        )


def _clean_table(content: str) -> Array | None:
    """The quick way, for a file of nothing but plain numbers."""
    if not content.strip() or content.encode().translate(None, b"0123456789eE+-. \n"):
        return None
    try:
        return np.loadtxt(io.StringIO(content), ndmin=2)
    except ValueError:
        return None


def read(content: str, decimal: str | None) -> Array:
    """A two-dimensional array."""
    if decimal != "," and (table := _clean_table(content)) is not None:
        return table
    lines, first = _content_lines(content), 0
    for at, (_, line) in enumerate(lines):
        if _is_header(line, lines[at + 1 : at + 2]):
            first = at + 1
        elif re.search("[0-9]|(?i:nan|inf)", line):
            break
    if first == len(lines):
        raise ValueError("it has no line that starts with a number" if lines else "it is empty")
    header = lines[first - 1][1] if first else None
    separator = _separator(lines[first:], header, decimal)
    names = [] if header is None else _split(header, separator)
    rows = _without_margins([_Row(n, _split(line, separator)) for n, line in lines[first:]], names)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell{'s' * (len(row.cells) != 1)}, but line"
                f" {rows[0].line} has {width}: a value is missing, or the file is cut off"
            )
    if width > 1:
        _refuse_empty_rows(content, rows)
        if separator == "," and len(names) == 1:
            _refuse_unquoted_thousands(rows)
    if header is not None:
        rows = _without_index(rows, names)
    mark = decimal or _decimal_mark(rows, separator)
    return np.array(
        [
            [_number(cell, mark, line, j * (len(cells) > 1)) for j, cell in enumerate(cells, 1)]
            for line, cells in rows
        ]
    )
