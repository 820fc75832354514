"""Elements, equations, measurements and time steps."""
