"""An indexed triangle mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse


class Mesh(NamedTuple):
    """Triangles that run anticlockwise seen from outside."""

    positions: Float[np.ndarray, "V 3"]
    triangles: Int[np.ndarray, "T 3"]

    def area_vectors(self) -> Float[np.ndarray, "T 3"]:
        """Each triangle's normal, times its area."""
        corners = self.positions[self.triangles]
        return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2

    def summed_at_vertices(self, values: Float[np.ndarray, "T C"]) -> Float[np.ndarray, "V C"]:
        """For each vertex, the sum of the values of its triangles."""
        sums = [np.bincount(self.triangles.ravel(), column.repeat(3), len(self.positions)) for column in values.T]
        return np.stack(sums, -1)

    def vertex_normals(self) -> Float[np.ndarray, "V 3"]:
        """The unit mean of the normals of each vertex's triangles, weighted by area."""
        return unit(self.summed_at_vertices(self.area_vectors()))

    def half_edges(self) -> Int[np.ndarray, "3*T 2"]:
        """The start and the end of each side of each triangle. A closed mesh has each edge once in each direction."""
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def adjacency(self) -> sparse.csr_matrix:
        """A V x V matrix with a 1 for each half edge."""
        starts, ends = self.half_edges().T
        return sparse.csr_matrix((np.ones(len(starts), np.int8), (starts, ends)), shape=(len(self.positions),) * 2)

    def neighbour_averaging(self) -> sparse.csr_matrix:
        """The V x V matrix that gives each vertex of a closed mesh the mean of its neighbours' values."""
        adjacency = self.adjacency()
        return sparse.diags(1 / np.diff(adjacency.indptr)) @ adjacency


def unit(vectors: Float[np.ndarray, "P 3"]) -> Float[np.ndarray, "P 3"]:
    """The vectors at unit length. One of no length becomes +z."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    fallback = np.broadcast_to(np.array([0, 0, 1], vectors.dtype), vectors.shape).copy()
    return np.divide(vectors, lengths, out=fallback, where=lengths > 0)
