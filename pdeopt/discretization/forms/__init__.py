"""Compiling, differentiating and assembling UFL forms."""
