"""The CPU kernel of least-squares channel estimation, and its weights. They know no framework."""
