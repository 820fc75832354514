"""LU factorization of one assembled matrix after another."""
