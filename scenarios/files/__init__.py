"""The scenario format, and reading it. It imports no framework."""
