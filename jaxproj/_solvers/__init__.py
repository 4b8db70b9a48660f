"""The iterative methods, and the one loop that drives them."""
