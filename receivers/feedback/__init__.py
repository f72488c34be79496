"""Implements rounds of detection, decoding and cancellation, around any detector."""
