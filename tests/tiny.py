"""A scenario small enough to run in a second, and the command line."""

import subprocess
import sys

LINK = {
    "channel": "rayleigh",
    "num_bs_antennas": 4,
    "num_users": 2,
    "num_subcarriers": 12,
    "num_ofdm_symbols": 3,
    "modulation": "qpsk",
}
SMALL_CHECK = {"num_bs_antennas": 8, "num_users": 2, "num_subcarriers": 12}
SCENARIO = {
    "ebno_db": [-6, 0, 30],
    "receivers": ["pjadmm", "lmmse"],
    "batch_size": 4,
    "link": {**LINK, "decoder_iterations": 5},
    "stop": {"block_errors": 10, "max_blocks": 48},
    "latency": {"repeats": 0},
}
TOML = """\
# Größe: a tiny link
ebno_db = [-6, -3, 0]
receivers = ["pjadmm", "lmmse"]
batch_size = 4

[link]
channel = "umi"
num_bs_antennas = 4
num_users = 2
num_subcarriers = 12
num_ofdm_symbols = 3
modulation = "16qam"
coderate = 0.5

[stop]
max_blocks = 16

[latency]
repeats = 3
"""
COMMAND = [sys.executable, "-m", "pjadmm.scenarios.cli"]


def pjadmm(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )


def counts(results):
    keys = ("receiver", "ebno_db", "blocks", "block_errors", "bits", "bit_errors")
    return [[row[key] for key in keys] for row in results.points]
