"""Finite element systems whose matrix is a fixed linear function of one coefficient per element."""

import numpy as np
import scipy.linalg
import scipy.sparse
import skfem
from skfem.helpers import dot, grad


@skfem.BilinearForm
def _laplace(u: skfem.DiscreteField, v: skfem.DiscreteField, _: object) -> np.ndarray:
    return dot(grad(u), grad(v))


class BandedLaplace:
    """-div(c grad u), assembled once by scikit-fem, for any c that is constant on each element.

    `free` lists the nodes that are not held at zero, in an order that keeps the band narrow.
    """

    def __init__(self, basis: skfem.Basis, free: np.ndarray) -> None:
        self.size = len(free)
        position = np.full(basis.N, -1)
        position[free] = np.arange(self.size)
        entries = _laplace.elemental(basis)
        row, column = position[entries.indices]
        element = np.tile(np.arange(basis.nelems), len(row) // basis.nelems)
        lower = (column >= 0) & (row >= column)
        self._height = int((row - column)[lower].max()) + 1
        # Column by column, which is how LAPACK wants the band.
        slots = (column * self._height + row - column)[lower]
        self._to_band = scipy.sparse.csc_array(
            (entries.data[lower], (slots, element[lower])),
            shape=(self._height * self.size, basis.nelems),
        )
        inner = (row >= 0) & (column >= 0)
        self._rows, self._columns = row[inner], column[inner]
        self._by_element = scipy.sparse.csr_array(
            (entries.data[inner], (element[inner], np.arange(inner.sum()))),
            shape=(basis.nelems, inner.sum()),
        )

    def slopes(self, u: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Of w . u by each element's coefficient, for rows of u and of the solution for w."""
        # Row by row, since the products of a whole batch would not fit the cache.
        products = (w.take(self._rows) * row.take(self._columns) for w, row in zip(adjoint, u))
        return -np.array([self._by_element @ product for product in products])

    def solve(self, coefficient: np.ndarray, load: np.ndarray) -> np.ndarray:
        """u at the free nodes, for a load of shape (free,) or (free, cases)."""
        return self.solve_with(self.factor(coefficient), load)

    def factor(self, coefficient: np.ndarray) -> np.ndarray:
        band = (self._to_band @ coefficient).reshape(self.size, self._height).T
        return scipy.linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)

    def solve_with(self, factor: np.ndarray, load: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve_banded((factor, True), load, check_finite=False)
