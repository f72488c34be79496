"""Estimates channels: by least squares, adaptively, and by planes fitted to the decoded data."""
