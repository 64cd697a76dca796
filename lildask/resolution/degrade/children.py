"""Which children to average, so that all channels of a parent see the same sky."""

import numpy as np

from lildask._typing import Array
from lildask.sphere.nested import combined, families
from lildask.sphere.pixels import BEYOND_ANY_SKY

# A channel stays in a parent if the channels then share this much of the best one's children.
_LEAST_SHARED = 0.25


def shared_pixels(valid: Array, size: int) -> Array:
    """Which of the `valid` data (..., pixel) to average, so that all rows see the same sky.

    A parent takes the children that all its rows have. A row that would leave too few of them is
    left out of that parent.
    """
    rows = families(valid.reshape(-1, valid.shape[-1]), size)
    differs = (rows != rows[0]).any(axis=0)
    mixed = np.flatnonzero(combined(np.logical_or, differs.ravel(), size))
    if not mixed.size:
        return valid
    own, parents = rows[:, mixed], np.arange(mixed.size)
    counts = own.sum(axis=-1)
    order = np.argsort(-counts, axis=0, kind="stable")
    shared, least = own[order[0], parents], _LEAST_SHARED * counts.max(axis=0)
    stays = np.zeros(counts.shape, dtype=bool)
    for row in order:
        fewer = shared & own[row, parents]
        stays[row, parents] = enough = fewer.sum(axis=-1) >= least
        shared[enough] = fewer[enough]
    kept = rows.copy()
    kept[:, mixed] = shared & stays[..., None]
    return kept.reshape(valid.shape)


def on_shared_pixels(maps: dict[str, Array], others: list[str], size: int) -> dict[str, Array]:
    """A chunk of maps, with NaN wherever a datum is missing or is not to be averaged.

    `others` are further maps of the sky, such as its truth, which must see the same pixels.
    """
    maps = dict(maps)
    for half in ("split_", ""):
        names = [name for name in (f"{half}signal", f"{half}variance") if name in maps]
        if f"{half}signal" not in maps:
            continue
        valid = np.abs(maps[names[0]]) < BEYOND_ANY_SKY
        for variance in (maps[name] for name in names[1:]):
            valid &= (variance > 0) & (variance < BEYOND_ANY_SKY)
        if not valid.all():
            kept = shared_pixels(valid, size)
            maps |= {name: np.where(kept, maps[name], np.nan) for name in names}
            maps |= {} if half else _companions(maps, others, valid, kept, size)
    return maps


def _companions(
    maps: dict[str, Array], others: list[str], valid: Array, kept: Array, size: int
) -> dict[str, Array]:
    anywhere = np.logical_or.reduce(kept.reshape(-1, kept.shape[-1]))
    seen = anywhere | ~combined(np.logical_or, anywhere, size).repeat(size)
    wanted = dict.fromkeys(others, seen)
    for name, usable in (("qu_covariance", kept), ("hits", kept | ~valid)):
        if name in maps:
            wanted[name] = np.logical_and.reduce(usable.reshape(-1, *maps[name].shape))
    return {name: np.where(keep, maps[name], np.nan) for name, keep in wanted.items()}
