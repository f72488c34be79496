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
_RATIO = r"(?:[ \t]*[/:][ \t]*[-+\d.]+)+"
_UNIT = r"(?:e[-+]?\d+)? ?(?!e[-+]?\d)[^\W\d_][^\s\d#]*"
# A fraction, a range, or a number with its unit, whose quotes were left out
_BARE = re.compile(
    rf"^([ \t]*[\w.]+[ \t]*=[ \t]*)([-+\d.]+(?:{_RATIO}|{_UNIT}))(?=[ \t]*(#.*)?$)", re.M
)

LARGEST_FILE = 2**20  # bytes
_DEEPEST = 32  # brackets within each other, or parts of a dotted key
_LONGEST_WORD = 200  # characters of a number or a bare key; a float holds any such integer
# A string, also one that is not closed, or a comment
_QUOTED = re.compile(
    r'"""(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)|"(?:[^"\\\n]|\\.?)*"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*",
    re.S,
)


def _decode(raw: bytes, name: str) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be guessed."""
    encoding = next((code for mark, code in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:  # UTF-16 without a mark: ASCII has a zero high byte
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except UnicodeDecodeError:
        if encoding:
            raise ScenarioError(f"{name} is not a text file, or is cut short") from None
        return raw.decode("cp1252", "replace"), True


def _check_limits(text: str, name: str) -> None:
    """Refuse what would overflow the stack or a float, or take the parser very long."""
    bare = _QUOTED.sub("", text)
    depth = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > _DEEPEST:
            raise ScenarioError(f"{name} has brackets nested more than {_DEEPEST} deep")
    for key in re.findall(r"(?:^|[{,])([^][{},=\n]*)=|^[ \t]*\[+([^][,\n]*)", bare, re.M):
        if "".join(key).count(".") >= _DEEPEST:
            raise ScenarioError(f"{name} has a key nested more than {_DEEPEST} deep")
    if any(len(word) > _LONGEST_WORD for word in re.findall(r"[\w.]+", bare)):
        raise ScenarioError(f"{name} has a number or a key of over {_LONGEST_WORD} characters")


def _loads(text: str, name: str) -> Row:
    _check_limits(text, name)
    return tomllib.loads(text)


def parse(raw: bytes, name: str) -> Row:
    if len(raw) > LARGEST_FILE:
        raise ScenarioError(f"{name} is over {LARGEST_FILE // 2**20} MiB, which no scenario is")
    text, guessed = _decode(raw, name)
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    if not text.strip():
        raise ScenarioError(f"{name} is empty; `pjadmm list NAME` prints a scenario to start from")
    try:
        data = _loads(text, name)
    except tomllib.TOMLDecodeError as error:
        try:
            data = _loads(_BARE.sub(r'\1"\2"', text.translate(_TYPOGRAPHY)), name)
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
    """Return a TOML value, or else the text itself."""
    try:
        return _loads(f"value = {text}", "a value of --set")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
