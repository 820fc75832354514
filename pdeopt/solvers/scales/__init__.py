"""Typical sizes of unknowns, residuals and penalties. docs/methods.md derives them."""
