"""What only problems in time have: their `Axis`, an initial state, and trajectories."""
