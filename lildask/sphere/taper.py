"""Apodise a mask."""

import numpy as np
from scipy.spatial import KDTree

from lildask.sphere.pixels import Array, directions, neighbours, nside_of_map, pieces, pixel_size


def gaussian_taper(mask: Array, width: float) -> Array:
    """Section 4.1 of Khatri (2015): 1 − exp(−9θ² / 2w²) within `width` w (arcminutes) of a zero.

    θ is the distance to the centre of the nearest pixel that is masked.
    """
    nside, kept, reach = nside_of_map(mask), mask > 0, np.radians(width / 60)
    edge = [np.empty(0, dtype=np.int64)]
    for pixels in pieces(mask.size):
        masked = pixels[~kept[pixels]]
        edge.append(masked[kept[neighbours(nside, masked)].any(axis=1)])
    tapered = mask.astype(np.float32)
    if not any(part.size for part in edge):
        return tapered
    tree = KDTree(directions(nside, np.concatenate(edge)))

    # Asking first for blocks of 8 × 8 spares the pixels that are far from any edge.
    side = min(nside, 8)
    margin = reach + 1.5 * np.radians(pixel_size(nside // side) / 60)
    centres = directions(nside // side, np.arange(mask.size // side**2))
    near = np.isfinite(tree.query(centres, distance_upper_bound=margin)[0])
    for pixels in pieces(mask.size):
        asked = pixels[kept[pixels] & near[pixels // side**2]]
        bound = 2 * np.sin(min(reach, np.pi) / 2)
        chord = tree.query(directions(nside, asked), distance_upper_bound=bound)[0]
        close = np.isfinite(chord)
        tapered[asked[close]] *= -np.expm1(-4.5 * (2 * np.arcsin(chord[close] / 2) / reach) ** 2)
    return tapered
