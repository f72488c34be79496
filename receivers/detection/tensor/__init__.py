"""Holds the maths in real arithmetic over `Ops`, written once for Torch and Keras."""
