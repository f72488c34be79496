"""Refuses the keywords that a block does not use. Sionna's blocks would drop them in silence."""

import difflib
import inspect
from collections.abc import Collection, Iterable
from functools import wraps
from typing import TypeVar

Block = TypeVar("Block", bound=type)

# Scripts from Sionna's TensorFlow days pass these to any block, and Sionna 2 passes over them too.
OF_ANY_BLOCK = ("name", "dtype")


def refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise a TypeError for the first keyword that is not known, with the nearest one that is."""
    for name in given:
        if name in known or name in OF_ANY_BLOCK:
            continue
        for nearest in difflib.get_close_matches(name, known, 1):
            raise TypeError(f"unknown option {name!r}; did you mean {nearest!r}?")
        raise TypeError(f"{owner} has no option {name!r}; it takes {', '.join(known)}")


def _keywords_of(block: type) -> list[str]:
    """List its own and those of Sionna's block of the same name, to which it hands the rest."""
    names = [
        parameter.name
        for kind in block.__mro__
        if kind.__name__ == block.__name__
        for parameter in list(inspect.signature(kind.__init__).parameters.values())[1:]  # type: ignore[misc]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    ]
    is_keras_layer = hasattr(block, "trainable_weights")
    return list(dict.fromkeys(names + ["trainable"] * is_keras_layer))


def strict_keywords(block: Block) -> Block:
    """Make a class's constructor refuse any keyword that it does not name."""
    constructor = vars(block)["__init__"]
    known = _keywords_of(block)

    @wraps(constructor)
    def construct(self: object, *args: object, **keywords: object) -> None:
        refuse_unknown(block.__name__, keywords, known)
        constructor(self, *args, **keywords)

    construct.__signature__ = inspect.signature(constructor)  # type: ignore[attr-defined]
    block.__init__ = construct  # type: ignore[misc]
    return block
