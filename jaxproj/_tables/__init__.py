"""Labelled matrices: repairing them, reporting on that, and their files."""
