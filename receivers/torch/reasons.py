"""Lets a block say why a call did not take its fast path."""

import torch


class Explains:
    """List it before the block.

    Attributes:
        slow_reason: why Sionna's own code served the last eager call; None if ours did.
    """

    slow_reason: str | None = None

    def _is_slow(self, reason: str | None) -> bool:
        """Keep the reason, if there is one."""
        if not torch.compiler.is_compiling():
            vars(self)["slow_reason"] = reason  # Sionna's `__setattr__` takes its time
        return reason is not None
