"""Makes a detector follow the constellation that it was given, whatever is done to that."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ..options import Options
from .demapper import has_standard_points
from .grid import GridBlock
from .guard import Guard, Guarded
from .inspection import WHOLE_BLOCK

if TYPE_CHECKING:
    from sionna.phy import mapping


class FollowsConstellation(Guarded, GridBlock):
    """Takes the Gaussian prior for as long as a QAM or PAM has not the standard's points.

    The guard watches the part whose work the kernel does: the demapper, or else the constellation.
    """

    _scope = WHOLE_BLOCK
    _tables = (*GridBlock._tables, *Guarded._tables, "_points_guard", "_is_altered", "_is_custom")
    _is_altered = False  # whether the watched part must be called
    _is_custom = False

    def _points(self) -> mapping.Constellation:
        raise NotImplementedError

    def _build_tables(self) -> None:
        super()._build_tables()
        self._points_guard = Guard(WHOLE_BLOCK, self._points())
        self._start_guard()
        if self._options.constellation_type != "custom" and not has_standard_points(self._points()):
            self._saved_change = "the constellation"

    def _follow(self) -> None:
        """Call it first in each call. Of a custom constellation, the kernel assumes nothing."""
        if self._options.constellation_type != "custom" or self._backends.setup.demapping:
            self._why_altered()

    def _options_in_force(self) -> Options:
        if self._is_custom:
            return replace(self._options, prior="gaussian", constellation_type="custom")
        return self._options

    def _check(self) -> str | None:
        """Choose the backends anew if the answer differs from the last one."""
        reason = super()._check()
        is_custom = bool(reason) and not self._is_standard()
        if (bool(reason), is_custom) != (self._is_altered, self._is_custom):
            self._is_altered = bool(reason)
            self._is_custom = is_custom
            GridBlock._build_tables(self)
        if is_custom and self._options.prior != "gaussian":
            message = (
                f"PJADMM knows no such constellation and gives LMMSE's result, since {reason}."
            )
            self._last.reporter.warn("custom", message)
        return reason

    def _is_standard(self) -> bool:
        points = self._points()
        return not self._points_guard.why_not(points) and has_standard_points(points)
