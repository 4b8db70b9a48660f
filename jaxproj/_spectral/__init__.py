"""Bounds on the spectrum with constraints on the entries: correlation and its kin."""
