"""Distributed block matrices, and the inverses of their restrictions to the inactive set.

Start at `choice`, which builds a tree of `inverses` from a problem's `structure`.
"""
