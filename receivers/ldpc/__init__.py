"""Holds the 5G LDPC codes: their graphs and framings, and the decoders that read them."""
