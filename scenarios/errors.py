"""The one error that the command line shows without a traceback."""


class ScenarioError(ValueError):
    """A scenario, option or output folder that cannot be used, and why."""
