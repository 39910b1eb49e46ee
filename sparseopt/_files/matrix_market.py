"""Matrix Market. SciPy parses it, but would read `1.0D+03` as 1 and `1,5` as 1, and would pass over
a stray column. So every line is first shown to be plain, or is made so."""

import contextlib
import io
import re
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
from scipy import sparse

from .._machine import Memory
from . import text

_BANNER = re.compile(r"^[ \t\"]*%+[ \t]*matrixmarket\b(.*)$", re.IGNORECASE | re.MULTILINE)
_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_SEPARATORS = re.compile(r'[\s;"]+')
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_HEAD_BYTES, _CHUNK_BYTES = 2**16, 2**23


class Header(NamedTuple):
    is_vector: bool
    is_sparse: bool
    values: int  # numbers in a value: 0 for a pattern, 2 if complex
    symmetry: str
    shape: tuple[int, int]
    entries: int
    lines: int  # up to and with the line of sizes

    @property
    def indices(self) -> int:
        return (1 if self.is_vector else 2) if self.is_sparse else 0


def has_banner(start: str) -> bool:
    return _BANNER.search(start) is not None


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(line.partition("%")[0]) if word]


def _banner_words(rest: str, line: int) -> list[str]:
    words = _words(rest.lower().replace(",", " "))
    words += ["general"] * (len(words) == 3)
    if len(words) < 4:
        raise ValueError(f"line {line}: the banner must name an object, a format and a field")
    for word, (kind, known) in zip(words, _WORDS.items(), strict=False):
        if word not in known:
            raise ValueError(f"line {line}: the {kind} {word!r} is not one of {', '.join(known)}")
    if words[1:3] == ["array", "pattern"]:
        raise ValueError(f"line {line}: an array cannot be a pattern")
    return words[:4]


def _header(content: str) -> Header | None:
    """None if `content` ends before the line of sizes."""
    banner = _BANNER.search(content)
    assert banner is not None
    first = content.count("\n", 0, banner.start()) + 1
    kind, layout, field, symmetry = _banner_words(banner[1], first)
    is_vector, is_sparse = kind == "vector", layout == "coordinate"
    lines = re.compile(r"\n([^\n]*)").finditer(content, banner.end())
    for number, line in enumerate(lines, first + 1):
        words = _words(line[1].replace(",", " ").partition("#")[0])
        if not words:
            continue
        names = ["rows", *["columns"] * (not is_vector), *["entries"] * is_sparse]
        if len(words) != len(names) or not all(re.fullmatch("[0-9]{1,30}", w) for w in words):
            expected = f"the numbers of {', '.join(names)}"
            raise ValueError(f"line {number}: expected {expected}; got {text.quoted(line[1])}")
        rows, cols = int(words[0]), 1 if is_vector else int(words[1])
        if symmetry != "general" and rows != cols:
            raise ValueError(f"line {number}: a {symmetry} matrix cannot be {rows} x {cols}")
        triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        entries = (
            int(words[-1]) if is_sparse else rows * cols if symmetry == "general" else triangle
        )
        values = {"pattern": 0, "complex": 2}.get(field, 1)
        return Header(is_vector, is_sparse, values, symmetry, (rows, cols), entries, number)
    return None


def _require_room(header: Header) -> None:
    (rows, cols), value = header.shape, 8 * max(header.values, 1)
    copies = 1 if header.symmetry == "general" else 2
    need = (
        copies * header.entries * (2 * value + 20) + 8 * (rows + cols)
        if header.is_sparse
        else 2 * value * rows * cols
    )
    claim = f"its header claims {rows:,} x {cols:,} with {header.entries:,} entries, which"
    Memory().require(need, claim)


def _count_if_plain(body: bytes, header: Header) -> int | None:
    """Entries, if every line is one or is blank. With digits made alike, few lines differ."""
    fields = ["0+"] * header.indices + [r"(?!\+)" + text.NUMBER] * header.values
    is_entry = re.compile(rb"[ \t]*" + r"[ \t]+".join(fields).encode() + rb"[ \t]*").fullmatch
    count = start = 0
    while start < len(body):
        end = body.find(b"\n", start + _CHUNK_BYTES) + 1 or len(body)
        lines = body[start:end].translate(_DIGITS_AS_ZEROS).split(b"\n")
        count += len(lines)
        for form in set(lines):
            if not form.strip():
                count -= lines.count(form)
            elif not is_entry(form):
                return None
        start = end
    return count


def _plain_line(line: str, number: int, header: Header) -> str:
    expected = header.indices + header.values
    words = _words(line.partition("#")[0].strip().rstrip(","))
    if len(words) < expected or any(word.endswith(",") for word in words):
        words = _words(line.partition("#")[0].replace(",", " "))  # commas part the numbers
    if words and len(words) != expected:
        cause = "the line is cut short or a value is missing" * (len(words) < expected)
        raise ValueError(
            f"line {number}: expected {expected} number{'s' * (expected > 1)}, got"
            f" {text.quoted(line)}{': ' * bool(cause)}{cause}"
        )
    for at, word in enumerate(words):
        if at < header.indices:
            plain = found[1] if (found := re.fullmatch(r"\+?([0-9]+)(\.0*)?", word)) else None
        else:
            plain = text.plain_number(word.replace(",", "."))
        if plain is None:
            what = "an index" if at < header.indices else "a number"
            raise ValueError(f"line {number}: {text.quoted(word)} is not {what}")
        words[at] = plain.removeprefix("+")
    if words and header.indices == 1:
        words.insert(1, "1")
    return " ".join(words)


def _plain_body(body: str, header: Header) -> bytes:
    """Line for line, so that line numbers hold."""
    data = body.encode()
    count = None if header.indices == 1 else _count_if_plain(data, header)
    if count is None:
        numbered = enumerate(body.split("\n"), header.lines + 1)
        lines = [_plain_line(line, number, header) for number, line in numbered]
        data, count = "\n".join(lines).encode(), len(lines) - lines.count("")
        _refuse_thousands(body, header)
    if count != header.entries:
        last = header.lines + (body.rstrip().count("\n") + 1 if count else 0)
        cause = "the file is cut off" if count < header.entries else "the header is wrong"
        raise ValueError(
            f"line {last}: it ends after {count:,} entries, but the header gives"
            f" {header.entries:,}: {cause}"
        )
    return data


def _refuse_thousands(body: str, header: Header) -> None:
    """1,234 is a decimal only if some other number shows that the comma is the decimal mark."""
    body = re.sub(r"[%#].*", "", body)
    doubtful = re.compile(r"(?<![0-9.,])[1-9][0-9]{0,2},[0-9]{3}(?![0-9.,eEdD])")
    found = doubtful.search(body)
    if found and not re.search("[0-9],[0-9]", doubtful.sub("", body)):
        line = header.lines + 1 + body.count("\n", 0, found.start())
        raise ValueError(
            f"line {line}: the comma in {found[0]!r} could mark decimals or thousands; write the"
            " numbers with a point and no separator"
        )


def _mirrored(half: Any, symmetry: str) -> Any:
    row, col, values = half.row, half.col, half.data
    apart = row != col
    if symmetry == "skew-symmetric" and values[~apart].any():
        raise ValueError("a skew-symmetric matrix has a nonzero entry on its diagonal")
    if (row > col).any() and (row < col).any():
        stored = sparse.csr_array((np.ones(len(row)), (row, col)), half.shape)
        both = sparse.triu(stored.multiply(stored.T), 1).tocoo()
        if both.nnz:
            i, j = both.row[0] + 1, both.col[0] + 1
            raise ValueError(
                f"it is marked {symmetry}, yet lists both entry {i} {j} and entry {j} {i}; keep one"
                " triangle, or mark it general"
            )
    image = {"skew-symmetric": np.negative, "hermitian": np.conj}.get(symmetry, np.positive)
    places = np.concatenate([row, col[apart]]), np.concatenate([col, row[apart]])
    return sparse.coo_array((np.concatenate([values, image(values[apart])]), places), half.shape)


def read(stream: IO[bytes]) -> Any:
    """A COO array or a dense one."""
    head = stream.read(_HEAD_BYTES)
    start = head.decode(text.encoding_of(head) or "utf-8", "replace").replace("\r", "\n")
    if len(head) == _HEAD_BYTES and has_banner(whole_lines := start.rpartition("\n")[0]):
        with contextlib.suppress(ValueError):  # told of below, with the right line
            if early := _header(whole_lines):
                _require_room(early)
    content = text.decoded(head + stream.read())
    header = _header(content)
    if header is None:
        raise ValueError(f"line {content.rstrip().count(chr(10)) + 1}: it ends before the sizes")
    _require_room(header)
    body = _plain_body("".join(content.split("\n", header.lines)[header.lines :]), header)
    del content
    if not header.entries:
        return sparse.coo_array(header.shape) if header.is_sparse else np.zeros(header.shape)
    field = ("pattern", "real", "complex")[header.values]
    kind = f"coordinate {field} general" if header.is_sparse else f"array {field} {header.symmetry}"
    sizes = " ".join(map(str, (*header.shape, *[header.entries] * header.is_sparse)))
    plain = f"%%MatrixMarket matrix {kind}\n" + "%\n" * (header.lines - 2) + sizes + "\n"
    try:
        matrix = scipy.io.mmread(io.BytesIO(plain.encode() + body + b"\n"), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise ValueError(str(error).replace("Line", "line", 1).rstrip(".")) from None
    is_half = header.is_sparse and header.symmetry != "general"
    return _mirrored(matrix, header.symmetry) if is_half else matrix
