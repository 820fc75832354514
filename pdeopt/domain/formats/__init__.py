"""Mesh files as plain arrays: one module for each format. Nothing here communicates.

meshio reads legacy VTK only, because it misreads the others silently. It ignores the node numbers
of Gmsh data, keeps only the last piece of a VTU file, rounds Medit coordinates to single precision,
and drops the side sets and block numbers of Exodus and the tags within DOLFIN XML. It also fails on
MED families without a group. So h5py, SciPy and ElementTree open those, and we name their arrays.
"""
