"""Semismooth Newton methods for complementarity systems. They know no mesh and no form."""
