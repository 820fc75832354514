"""Mesh files as plain arrays: one module for each format. Nothing here communicates.

meshio is not used, because it misreads files silently: it ignores the node numbers of Gmsh data,
keeps only the last piece of a VTU file, and rounds Medit coordinates to single precision.
"""
