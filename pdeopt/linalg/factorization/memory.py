"""What a factorization takes, by the theory of nested dissection."""

from math import log2

# Bytes for each entry that the formulas count, with MUMPS's work space.
_IN_THE_PLANE, _IN_SPACE = 70, 130


def factor_bytes(nodes: float, width: float, dimension: int) -> float:
    """An estimate for a compact mesh with `width` unknowns at each node. Thin parts take less.

    A row of the factors has about log N entries in the plane: George, SIAM J. Numer. Anal. 10
    (1973). In d > 2 dimensions, the top separator's dense block gives it N^(1 - 2/d).
    """
    if dimension > 2:
        return float(_IN_SPACE * width**2 * nodes ** (2 - 2 / dimension))
    return _IN_THE_PLANE * width**2 * nodes * (log2(max(nodes, 2)) if dimension == 2 else 2)
