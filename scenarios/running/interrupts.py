"""Keeps Ctrl-C from cutting a clean-up short. One that hangs can still be interrupted."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

_GRACE = 20.0  # seconds for a clean-up


@contextmanager
def _guarded(quiet_until: float) -> Iterator[None]:
    """Hold Ctrl-C back until that time, and for the grace after each one that gets through."""
    theirs = signal.getsignal(signal.SIGINT)
    if not callable(theirs) or threading.current_thread() is not threading.main_thread():
        yield  # no interrupt can be raised here
        return
    held = False

    def ours(number: int, frame: FrameType | None) -> None:
        nonlocal held, quiet_until
        held = time.monotonic() < quiet_until
        if not held:
            quiet_until = time.monotonic() + _GRACE
            theirs(number, frame)

    signal.signal(signal.SIGINT, ours)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, theirs)
    if held:
        theirs(signal.SIGINT, None)


def interrupted_once() -> AbstractContextManager[None]:
    """The first Ctrl-C takes effect at once, and the clean-up that follows hears no other."""
    return _guarded(0.0)


def uninterrupted() -> AbstractContextManager[None]:
    """A Ctrl-C takes effect at the end."""
    return _guarded(time.monotonic() + _GRACE)
