"""Estimating a covariance from rows of data."""
