"""Meshes with their tags: built in, read from files, and refined."""
