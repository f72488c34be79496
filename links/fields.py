"""Defines configuration fields that take values as people write them, and name what they refuse."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

Value = Any  # as a file or a user gave it, before it is checked


def nearest(word: str, valid: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(valid), 1, 0.0)[0]


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text)).lower()


def spelled(names: Iterable[str], aliases: Mapping[str, str] | None = None) -> BeforeValidator:
    """Accepts one of `names` in any case, with or without hyphens and spaces."""
    valid = list(names)
    known = {_letters(name): name for name in valid} | dict(aliases or {})

    def choose(value: object) -> str:
        if _letters(str(value)) not in known:
            guess = nearest(str(value).lower(), valid)
            raise ValueError(f"got {value!r}; did you mean {guess!r}? It takes {', '.join(valid)}")
        return known[_letters(str(value))]

    return BeforeValidator(choose)


_LONGEST = 200  # characters of a number with its unit


def number(value: Value) -> Value:
    """Turn text such as "1/2" or "10 %" into a number; leave the rest to pydantic."""
    if isinstance(value, bool):
        raise ValueError(f"must be a number, got {str(value).lower()}")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\N{MINUS SIGN}", "-").replace("%", "/100")
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else text
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"must be a number or a fraction such as 1/2, got {value!r}") from None


def measured(
    units: Mapping[str, float], low: float = 0.0, high: float = math.inf
) -> BeforeValidator:
    """Accepts a number in the first of `units`, or text such as "3.5 GHz", from `low` to `high`."""
    base = next(iter(units))
    sizes = {name.lower(): size for name, size in units.items()}

    def convert(value: Value) -> float:
        given = value
        bare = True
        text = unicodedata.normalize("NFKC", value) if isinstance(value, str) else ""
        if len(text) > _LONGEST:
            raise ValueError(f"must be a number, or one with a unit; got {len(text)} characters")
        if match := re.fullmatch(r"(.*[\d.])\s*([^\W\d][^\d\s]*)\s*", text):
            unit = match[2].lower().replace("\N{GREEK SMALL LETTER MU}", "u")
            if unit not in sizes:
                raise ValueError(f"takes the units {', '.join(units)}; got {given!r}")
            value = match[1]
            bare = False
        try:
            value = float(number(value))
        except (TypeError, ValueError):
            raise ValueError(f"must be a number, or one with a unit; got {given!r}") from None
        value = value if bare else float(f"{value * sizes[unit]:.15g}")
        if not (value < low or value > high):
            return value
        fitting = [name for name, size in units.items() if bare and low <= value * size <= high]
        hint = f'; did you mean "{value:g} {fitting[0]}"?' if fitting else ""
        span = f"from {low:g} to {high:g}" if high < math.inf else f"at least {low:g}"
        raise ValueError(f"is in {base}, and must be {span}; got {given!r}{hint}")

    return BeforeValidator(convert)


def each_user(kind: Value) -> BeforeValidator:
    """Accepts one value of `kind`, or a list of them, also as text with commas."""
    adapter = cache(lambda: TypeAdapter(kind))

    def choose(value: Value) -> object:
        if isinstance(value, str) and "," in value:
            value = value.strip("[] ").split(",")
        many = isinstance(value, list | tuple)
        try:
            found = tuple(map(adapter().validate_python, value if many else [value]))
        except ValidationError as error:
            first = error.errors()[0]
            reason = f"{first['msg'][0].lower()}{first['msg'][1:]}, got {first['input']!r}"
            raise ValueError(first.get("ctx", {}).get("error", reason)) from None
        return found if many and len(found) != 1 else found[0]

    return BeforeValidator(choose)


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(number), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]


class Section(BaseModel):
    """Stands for a table of a scenario file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __setstate__(self, state: dict[str, Value]) -> None:
        """One that an earlier release has saved gets the defaults of the keys that came later."""
        missing = {
            name: field.get_default(call_default_factory=True)
            for name, field in type(self).model_fields.items()
            if name not in state["__dict__"]
        }
        super().__setstate__(state | {"__dict__": state["__dict__"] | missing})

    @classmethod
    def _key_names(cls) -> dict[str, str]:
        """Return the keys that a wrong one may have meant, and how to write each."""
        names = {name: name for name in cls.model_fields}
        for table, field in cls.model_fields.items():
            if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
                names = {key: f"{table}.{key}" for key in field.annotation.model_fields} | names
        return names

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        if not isinstance(data, Mapping):
            return data
        result = {}
        for written, value in data.items():
            key = str(written).strip().lower().replace("-", "_")
            if key not in cls.model_fields:
                names = cls._key_names()
                guess = names[nearest(key, names)]
                raise ValueError(f"unknown key {written!r}; the nearest valid one is {guess!r}")
            if key in result:
                raise ValueError(f"the key {key!r} is given twice")
            result[key] = value
        return result
