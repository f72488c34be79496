"""Holds the Torch blocks, and what connects them to the solvers."""

from importlib.util import find_spec

from ..support.installed import wrong_framework

if find_spec("torch") is None:
    raise wrong_framework("torch")
