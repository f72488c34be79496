"""Holds the detector in three forms, whose stages have the same file names."""
