"""Meshes, tags and mesh files."""
