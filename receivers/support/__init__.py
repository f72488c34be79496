"""Serves all layers with arrays, shapes, imports, docstrings, keywords, saving and old names."""
