"""Defines the one error that the command line shows without a traceback."""


class ScenarioError(ValueError):
    """Reports a scenario, option or output folder that cannot be used, and says why."""
