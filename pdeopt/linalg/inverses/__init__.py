"""Ways to apply the inverse of a matrix. Each is an `Inverse`, so that they nest."""
