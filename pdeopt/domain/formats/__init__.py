"""Mesh files as plain arrays: one module for each format. Nothing here communicates.

meshio reads legacy VTK and MED. It misreads the others silently: it ignores the node numbers of
Gmsh data, keeps only the last piece of a VTU file, rounds Medit coordinates to single precision,
and drops the side sets of Exodus and the facet tags of DOLFIN XML. So SciPy, h5py and ElementTree
open the last two, and we only name their arrays.
"""
