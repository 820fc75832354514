"""Pictures of results and studies. They need no display."""
