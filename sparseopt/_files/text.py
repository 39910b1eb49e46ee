"""Encodings and spellings of numbers, as editors, spreadsheets and Fortran write them."""

import codecs
import re

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Minus signs and dashes; spaces of fixed width; marks of none; and DOS's end of file.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)

NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:nan|inf|infinity))"
_IS_NUMBER = re.compile(NUMBER).fullmatch
# 1.0D+00, and 1.0-100, which Fortran writes when the exponent leaves no room for its letter.
_FORTRAN = re.compile(r"([+-]?[0-9.]+)[dDqQ]([+-]?[0-9]+)|([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")


def encoding_of(start: bytes) -> str | None:
    """None for ASCII and its extensions."""
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def decoded(data: bytes) -> str:
    """With plain line ends, spaces and signs. Only words can depend on a guessed code page."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8-sig"):
            raise ValueError(f"it is cut off or damaged as {encoding}: {error.reason}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it is neither text nor a binary format that is known here")
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    return text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)


def plain_number(word: str) -> str | None:
    """`word` as C would write it, or None if it is no number."""
    if _IS_NUMBER(word):
        return word
    if found := _FORTRAN.fullmatch(word):
        word = "e".join(part for part in found.groups() if part)
    return word if _IS_NUMBER(word) else None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
