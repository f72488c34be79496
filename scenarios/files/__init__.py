"""Defines the scenario format, and reads it. It imports no framework."""
