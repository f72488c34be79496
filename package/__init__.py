"""A massive-MIMO uplink receiver for Sionna.

`pjadmm.receivers` has the blocks, `pjadmm.links` has `accelerate` and whole links, and
`pjadmm.scenarios` compares receivers. Their sources are the folders beside this one.
"""

__version__ = "0.1.0"
