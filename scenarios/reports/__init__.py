"""Goes from counts to intervals, results, tables and plots."""
