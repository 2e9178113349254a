"""A phase without jumps of 2π, but for the one cut that each dislocation needs."""

import numpy as np

from speden_hpc.base.arrays import Array


def _links(density: Array, support: Array) -> tuple[Array, Array, Array]:
    """Neighbouring voxels, numbered within the support, and how doubtful the step between them is."""
    numbers = np.cumsum(support).reshape(support.shape) - 1
    links = []
    for axis in range(3):
        lower = (*[slice(None)] * axis, slice(None, -1))
        upper = (*[slice(None)] * axis, slice(1, None))
        both = support[lower] & support[upper]
        product = density[upper][both].astype(complex) * density[lower][both].conj()
        doubt = (np.abs(np.angle(product)) + 1e-3) / np.maximum(np.abs(product), 1e-30)
        links.append((numbers[lower][both], numbers[upper][both], doubt))
    first, second, doubts = (np.concatenate(column) for column in zip(*links, strict=True))
    return first, second, doubts


def unwrapped(density: Array, support: Array) -> Array:
    """The phase at `density[support]`, followed along the tree of the smallest steps between bright voxels.

    Each separate piece of the support starts from the wrapped phase of its brightest voxel.
    """
    from scipy.sparse import coo_array, csgraph

    values = density[support]
    count = len(values)
    first, second, doubts = _links(density, support)
    # One more node, of phase zero, is linked to every voxel at a cost above that of any step.
    to_root = 2 * doubts.max(initial=1) * (2 - np.abs(values) / max(np.abs(values).max(), 1e-30))
    ends = (np.r_[first, np.arange(count)].astype(np.int32), np.r_[second, [count] * count].astype(np.int32))
    tree = csgraph.minimum_spanning_tree(coo_array((np.r_[doubts, to_root], ends), (count + 1,) * 2).tocsr())
    parents = csgraph.breadth_first_order(tree, count, directed=False)[1]
    parents[count] = count
    values = np.r_[values, 1].astype(complex)
    phase = np.angle(values * values[parents].conj())
    while (parents != count).any():  # each pass doubles the length of the paths that have been added up
        phase += phase[parents]
        parents = parents[parents]
    return phase[:count]
