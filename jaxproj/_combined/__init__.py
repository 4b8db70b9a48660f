"""The functions that choose between families."""
