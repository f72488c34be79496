"""Reads TOML as editors and people really write it."""

import codecs
import re
import tomllib
import warnings

from ..errors import ScenarioError
from ..rows import Row

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u2212\u2013\u00a0", "\"\"''-- ")
_RATIO = r"(?:\s*[/:]\s*[-+\d.]+)+"
_UNIT = r"(?:e[-+]?\d+)? ?(?!e[-+]?\d)[^\W\d_][^\s\d#]*"
# A fraction, a range, or a number with its unit, whose quotes were left out
_BARE = re.compile(rf"^(\s*[\w.]+\s*=\s*)([-+\d.]+(?:{_RATIO}|{_UNIT}))(?=\s*(#.*)?$)", re.M)


def _decode(raw: bytes, name: str) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    encoding = next((code for mark, code in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:  # UTF-16 without a mark: ASCII has a zero high byte
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except UnicodeDecodeError:
        if encoding:
            raise ScenarioError(f"{name} is not a text file, or is cut short") from None
        return raw.decode("cp1252", "replace"), True


def parse(raw: bytes, name: str) -> Row:
    text, guessed = _decode(raw, name)
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    if not text.strip():
        raise ScenarioError(f"{name} is empty; `pjadmm list NAME` prints a scenario to start from")
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:
            data = tomllib.loads(_BARE.sub(r'\1"\2"', text.translate(_TYPOGRAPHY)))
        except tomllib.TOMLDecodeError:
            place = re.search(r"line (\d+)", str(error))
            lines = text.split("\n")
            shown = f"\n  {lines[int(place[1]) - 1].strip()[:100]!r}" if place else ""
            hint = "\n  The file is not Unicode; saving it as UTF-8 may help." if guessed else ""
            raise ScenarioError(f"{name} is not valid TOML: {error}{shown}{hint}") from None
    if guessed and not str(data).isascii():
        warnings.warn(
            f"{name} is not Unicode, so it was read as Windows-1252; if a label looks wrong, "
            "save the file as UTF-8",
            stacklevel=2,
        )
    return data


def parse_value(text: str) -> object:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
