"""Projection onto linear matrix inequalities that a JAX function states."""
