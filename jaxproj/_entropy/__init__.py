"""The matrix of largest determinant within bounds on its entries."""
