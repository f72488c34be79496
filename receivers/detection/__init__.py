"""The detector in three forms, `tensor`, `cpu` and `gpu`, whose stages have the same file names."""
