"""A primal-dual barrier method that needs only Cholesky factors and products."""
