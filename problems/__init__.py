"""Example problems. Each runs as a script, and by name with `pdeopt solve`."""
