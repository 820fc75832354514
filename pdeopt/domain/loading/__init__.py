"""From the grids in mesh files to one checked mesh with tags and fields, on a single rank."""
