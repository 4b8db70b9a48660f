"""Diagonally dominant matrices: symmetric or not, dense or sparse."""
