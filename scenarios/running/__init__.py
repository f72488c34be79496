"""Holds units of work, the processes that run them, and the folder that keeps their counts."""
