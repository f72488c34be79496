"""Holds the studies behind the docs' figures: the paper, the gain table and the benchmark."""
