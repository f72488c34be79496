"""Helpers that know nothing of radio: arrays, imports, docstrings, keywords and saving."""
