"""Edge collapse by quadric error (Garland and Heckbert, 1997) that keeps a closed manifold mesh one.

Each round collapses many cheap edges at once, no two of which touch the same triangle. Of the libraries that need no
OpenGL and suit our licence, none that was tried keeps thin sheets manifold.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from nerfstudio_relight.export.mesh.triangles import Mesh, unit

_CHEAP_SHARE = 0.3  # of the edges, among which a round chooses
_SELECTION_PASSES = 4
_MAX_IDLE_ROUNDS = 8
_POINT_WEIGHT = 1e-4  # of the distance to a vertex, beside that to its planes; it keeps flat parts' triangles even
_MIN_TURN_COSINE = 0.5  # between a triangle's normals before and after a collapse
_MIN_SHAPE = 0.05  # a triangle's area over its squared edges, as a share of an equilateral one's


def decimate(mesh: Mesh, triangle_count: int) -> Mesh:
    """The closed mesh with at most that many triangles, or with as few as its shape and its topology allow."""
    centre = mesh.positions.mean(0)  # far from the origin, the quadrics would lose their precision
    mesh = mesh._replace(positions=mesh.positions - centre)
    quadrics = _vertex_quadrics(mesh)
    generator = np.random.default_rng(0)
    idle_rounds = 0
    while len(mesh.triangles) > triangle_count and idle_rounds < _MAX_IDLE_ROUNDS:
        edges = mesh.half_edges()
        edges = edges[edges[:, 0] < edges[:, 1]]
        targets, costs = _best_points(quadrics[edges[:, 0]] + quadrics[edges[:, 1]])
        adjacency = mesh.adjacency()
        # When the cheap edges cannot collapse, dearer ones get their turn.
        share = min(_CHEAP_SHARE * (1 + idle_rounds), 1)
        cheap = (costs <= np.quantile(costs, share)).nonzero()[0]
        chosen = _apart(edges, generator.permutation(cheap), adjacency)
        chosen = chosen[_keeps_topology(edges[chosen], adjacency)]
        chosen = chosen[_keeps_shape(mesh, edges[chosen], targets[chosen])]
        needed = (len(mesh.triangles) - triangle_count + 1) // 2  # a collapse removes two triangles
        chosen = chosen[costs[chosen].argsort()[:needed]]
        idle_rounds = 0 if len(chosen) > len(edges) // 1000 else idle_rounds + 1
        mesh, quadrics = _collapsed(mesh, quadrics, edges[chosen], targets[chosen])
    return mesh._replace(positions=mesh.positions + centre)


def _vertex_quadrics(mesh: Mesh) -> Float[np.ndarray, "V 10"]:
    """The error x A x + 2 b . x + c around each vertex, as A's xx, yy, zz, xy, yz and zx, then b, then c."""
    area_vectors = mesh.area_vectors()
    areas = np.linalg.norm(area_vectors, axis=-1, keepdims=True)
    normals = unit(area_vectors)
    offsets = -(normals * mesh.positions[mesh.triangles[:, 0]]).sum(-1, keepdims=True)
    to_planes = np.hstack([normals**2, normals * np.roll(normals, -1, 1), normals * offsets, offsets**2])
    points = mesh.positions
    to_points = np.hstack([np.ones_like(points), np.zeros_like(points), -points, (points**2).sum(-1, keepdims=True)])
    point_weights = _POINT_WEIGHT * (mesh.summed_at_vertices(areas) + areas.mean())
    return mesh.summed_at_vertices(areas * to_planes) + point_weights * to_points


def _best_points(quadrics: Float[np.ndarray, "E 10"]) -> tuple[Float[np.ndarray, "E 3"], Float[np.ndarray, " E"]]:
    """Where each quadric is least, by Cramer's rule, and its value there."""
    xx, yy, zz, xy, yz, zx, bx, by, bz, c = np.ascontiguousarray(quadrics.T)
    minor_xy = yz * zx - xy * zz
    minor_yz = xy * zx - xx * yz
    minor_zx = xy * yz - yy * zx
    minor_xx = yy * zz - yz * yz
    scale = -1 / (xx * minor_xx + xy * minor_xy + zx * minor_zx)
    x = scale * (minor_xx * bx + minor_xy * by + minor_zx * bz)
    y = scale * (minor_xy * bx + (xx * zz - zx * zx) * by + minor_yz * bz)
    z = scale * (minor_zx * bx + minor_yz * by + (xx * yy - xy * xy) * bz)
    return np.stack([x, y, z], -1), bx * x + by * y + bz * z + c


def _apart(edges: Int[np.ndarray, "E 2"], candidates: np.ndarray, adjacency: sparse.csr_matrix) -> np.ndarray:
    """Some of the candidate edges, such that no end of one is an end of another or next to one. Earlier ones win."""
    chosen = []
    for _ in range(_SELECTION_PASSES):
        ends = edges[candidates]
        ranks = np.arange(len(candidates))
        first_at = np.full(adjacency.shape[0], len(ranks))
        np.minimum.at(first_at, ends.ravel(), ranks.repeat(2))
        first_near = np.minimum.reduceat(first_at[adjacency.indices], adjacency.indptr[:-1])
        wins = np.minimum(first_near[ends[:, 0]], first_near[ends[:, 1]]) == ranks
        chosen.append(candidates[wins])
        is_taken = np.zeros(adjacency.shape[0], bool)
        is_taken[adjacency[ends[wins].ravel()].indices] = True
        candidates = candidates[~(is_taken[ends[:, 0]] | is_taken[ends[:, 1]])]
    return np.concatenate(chosen)


def _keeps_topology(edges: Int[np.ndarray, "C 2"], adjacency: sparse.csr_matrix) -> Bool[np.ndarray, " C"]:
    """The link condition: an edge's ends share exactly two neighbours, and are not part of a tetrahedron."""
    shared = adjacency[edges[:, 0]].multiply(adjacency[edges[:, 1]]).getnnz(1)
    degrees = np.diff(adjacency.indptr)
    return (shared == 2) & (degrees[edges].sum(-1) > 6)


def _keeps_shape(mesh: Mesh, edges: Int[np.ndarray, "C 2"], targets: np.ndarray) -> Bool[np.ndarray, " C"]:
    """Whether each collapse turns no triangle far, and makes no sliver."""
    collapse_of = np.full(len(mesh.positions), -1)
    collapse_of[edges] = np.arange(len(edges))[:, None]
    collapses = collapse_of[mesh.triangles]
    is_stretched = (collapses >= 0).sum(-1) == 1
    before = mesh._replace(triangles=mesh.triangles[is_stretched])
    after = before._replace(positions=mesh.positions.copy())
    after.positions[edges] = targets[:, None]
    cosines = (unit(before.area_vectors()) * unit(after.area_vectors())).sum(-1)
    is_bad = (cosines < _MIN_TURN_COSINE) | (_shapes(after) < np.minimum(_shapes(before), _MIN_SHAPE))
    is_kept = np.ones(len(edges), bool)
    is_kept[collapses[is_stretched][is_bad].max(-1)] = False
    return is_kept


def _shapes(mesh: Mesh) -> Float[np.ndarray, " T"]:
    """1 for an equilateral triangle, and 0 for one with no area."""
    corners = mesh.positions[mesh.triangles]
    squared_edges = ((corners - np.roll(corners, 1, 1)) ** 2).sum((1, 2))
    return 4 * np.sqrt(3) * np.linalg.norm(mesh.area_vectors(), axis=-1) / np.maximum(squared_edges, 1e-300)


def _collapsed(mesh: Mesh, quadrics: np.ndarray, edges: np.ndarray, targets: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """The mesh and its quadrics after each edge's ends have merged at its target."""
    kept, removed = edges.T
    positions = mesh.positions.copy()
    positions[kept] = targets
    quadrics = quadrics.copy()
    quadrics[kept] += quadrics[removed]
    stays = np.ones(len(positions), bool)
    stays[removed] = False
    new_index = stays.cumsum() - 1
    new_index[removed] = new_index[kept]
    triangles = new_index[mesh.triangles]
    has_area = (triangles != np.roll(triangles, 1, 1)).all(-1)
    return Mesh(positions[stays], triangles[has_area]), quadrics[stays]
