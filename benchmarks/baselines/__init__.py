"""The methods that the papers compare with, in SciPy on one rank."""
