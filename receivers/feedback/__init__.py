"""Rounds of detection, decoding and cancellation, around any detector."""
