"""Jobs under a Slurm of one node, which `make slurm` starts and stops."""
