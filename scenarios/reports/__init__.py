"""From counts to intervals, results, tables and plots."""
