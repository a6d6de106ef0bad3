"""Nodes and weights of the Gauss-Kronrod rules."""

from functools import cache
from typing import NamedTuple

import numpy as np

RULES = (15, 21, 31, 41, 51, 61)


class Rule(NamedTuple):
    """A rule on [0, 1], as read-only float64 arrays."""

    nodes: np.ndarray  # (size,), ascending
    kronrod: np.ndarray  # (size,)
    gauss: np.ndarray  # (size,), zero at the nodes that Kronrod added
    edges: np.ndarray  # (2, size): weights that extrapolate the samples to 0 and to 1
    nulls: np.ndarray  # (6, size): weights that give the six highest orthonormal coefficients


@cache
def gauss_kronrod(size: int) -> Rule:
    """The Kronrod extension, with size = 2 n + 1 nodes, of the n-point Gauss rule."""
    from numpy.polynomial import legendre

    n = size // 2
    nodes, gauss = np.empty(size), np.zeros(size)
    nodes[1::2], gauss[1::2] = legendre.leggauss(n)
    nodes[::2] = _stieltjes_roots(n)
    nodes = (nodes - nodes[::-1]) / 2

    # Each set of weights applies a functional to the interpolating Legendre series.
    basis = legendre.legvander(nodes, size - 1).T
    kronrod = np.linalg.solve(basis, np.eye(size)[0])
    edges = np.linalg.solve(basis, legendre.legvander(np.array([-1.0, 1.0]), size - 1).T).T
    kronrod = (kronrod + kronrod[::-1]) / 2
    root = np.sqrt(kronrod)
    nulls = np.linalg.qr((basis * root).T)[0].T[-6:] * root

    rule = Rule((nodes + 1) / 2, kronrod, gauss / 2, edges.copy(), nulls.copy())
    for table in rule:
        table.setflags(write=False)
    return rule


def _stieltjes_roots(n: int) -> np.ndarray:
    """Roots of the polynomial of degree n + 1 that is orthogonal to P_n P_k for all k <= n."""
    from numpy.polynomial import legendre

    x, weights = legendre.leggauss(2 * n + 1)
    p = legendre.legvander(x, n + 1)
    products = (p[:, :-1].T * weights * p[:, n]) @ p
    series = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1.0)
    roots = np.sort(legendre.legroots(series).real)
    return roots - legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
