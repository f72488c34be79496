"""Holds what a scheduled cell needs of 5G NR: grants, their coding and DMRS, and HARQ buffers."""
