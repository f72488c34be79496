"""Measures what only a developer of the kernels needs: launches, registers and rooflines.

`pjadmm bench` adds these tables to its report. Nothing else that a user runs imports them.
"""
