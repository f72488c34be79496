"""Fixed studies behind the figures in the docs: the paper, the gain table, the benchmark."""
