"""Keeps the import paths of modules that have moved into folders."""

from ..receivers.moved import MOVED, into, keep_old_paths

__all__ = ["MOVED"]

keep_old_paths(
    __package__,
    {
        **into("files", "loading schema text"),
        **into("running", "cluster environment latency ledger progress runner store units"),
        **into("reports", "analysis intervals plots results tables"),
    },
)
