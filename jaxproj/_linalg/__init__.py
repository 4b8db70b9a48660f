"""Linear algebra and loops that know nothing of projections."""
