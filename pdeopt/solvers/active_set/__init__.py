"""The primal-dual active set method, and the penalties with which it treats state constraints.

Start at `stages`. docs/methods.md says where each paper's algorithm is.
"""
