"""Polyhedral cones, and the cut cone."""
