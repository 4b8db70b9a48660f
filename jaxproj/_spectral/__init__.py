"""Bounds on the eigenvalues with constraints on the entries, as for a correlation."""
