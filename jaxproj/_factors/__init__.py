"""Correlation matrices that a few factors explain."""
