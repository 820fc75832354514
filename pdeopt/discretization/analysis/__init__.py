"""What is computed from a discrete problem besides its solution."""
