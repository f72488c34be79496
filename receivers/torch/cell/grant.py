"""Gives `Grant` to users, with a clear error if their Sionna is not the one that it needs."""

from ...support.installed import sionna_major, wrong_framework

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from ...nr.grant import Grant

__all__ = ["Grant"]
