"""Semidefinite Toeplitz matrices, of any rank or of a bounded one."""
