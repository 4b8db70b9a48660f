"""The public functions of the spectral family, and the plan that chooses a solver."""
