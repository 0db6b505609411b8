"""Text and numbers as editors and spreadsheets save them."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from ._files import check_size

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf)", re.ASCII | re.IGNORECASE)


def read_lines(file: Path) -> Iterator[str]:
    check_size(file, file.stat().st_size)
    data = file.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{file} is a workbook or an archive, not text; save it as CSV")
    encoding = _encoding(data)
    try:
        for line in io.TextIOWrapper(io.BytesIO(data), encoding):
            yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise ValueError(f"{file} starts as {encoding} but is damaged; save it again as UTF-8") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = data[:1000]
    if start.count(0) > len(start) // 4:  # In UTF-16, every other byte of ASCII text is zero.
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeError:
        # Numbers and column names are ASCII, so the exact code page cannot change a result.
        return "latin-1"
    return "utf-8"


class NumberReader:
    """Reads one file's numbers, with a decimal point or a decimal comma.

    A file with both is refused, as one might group thousands. A lone mark cannot: no angle reaches 1000.
    """

    def __init__(self) -> None:
        self._first_with: dict[str, str] = {}

    def __call__(self, cell: str) -> float:
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if not text:
            raise ValueError("the value is missing; fill it in or remove the row")
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{cell[:40]!r} is not a number; write it like -12.5 or 1.5e-6, without a unit")
        for mark, other in (".,", ",."):
            if mark in text:
                self._first_with.setdefault(mark, text)
                if other in self._first_with:
                    raise ValueError(
                        f"{text!r} and the earlier {self._first_with[other]!r} have different decimal marks; "
                        "use one mark throughout, and no thousands separator"
                    )
        return float(text.replace(",", "."))
