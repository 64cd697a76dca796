"""Spherical-harmonic transforms of whole NESTED maps, and the threads that they may take.

A whole-map step is usually all that its worker has to do, so it takes the worker's cores. Steps
that run together share ducc0's one pool.

Maps are (component, pixel): one component for a scalar, and Q and U for spin 2.
"""

import sys
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import dask
import ducc0
import numpy as np
from dask.system import CPU_COUNT

from lildask._typing import Array, Floats
from lildask.sphere.nested import to_nest, to_ring
from lildask.sphere.pixels import grid, nside_of_map

# Smaller maps come many at a time, and dask spreads those itself.
_FROM_PIXELS = 12 * 512**2
# Up to ℓ = 2 nside, HEALPix's quadrature fails only near the poles, where these orders m live.
_POLAR_ORDERS = 48


def threads_for(pixels: int) -> int:
    """The threads that dask has in this process, or one for a small map."""
    count = _dask_threads() if pixels >= _FROM_PIXELS else 1
    if count > 1:
        _grow_pool()
    return count


def _dask_threads() -> int:
    if distributed := sys.modules.get("distributed"):
        try:
            return int(distributed.get_worker().state.nthreads)
        except (ValueError, AttributeError):
            pass  # not in a worker's task
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@cache
def _grow_pool() -> None:
    """ducc0 sizes its pool by OMP_NUM_THREADS, which dask's workers set to 1 for BLAS."""
    if ducc0.misc.thread_pool_size() < CPU_COUNT:
        ducc0.misc.resize_thread_pool(CPU_COUNT)


def analyse(
    maps: Array, lmax: int, iterations: int = 3, *, spin: int | None = None, polar: bool = False
) -> Array:
    """a_ℓm in healpy's layout. Each Jacobi iteration mends some of HEALPix's quadrature error.

    `polar` iterates only the lowest orders m, which need only a few pixels of each ring. Up to
    ℓ = 2 nside that is nearly as exact, for little more than the cost of one transform.
    """
    nside = nside_of_map(maps)
    options, area = _options(nside, lmax, len(maps), spin), np.pi / 3 / nside**2
    alm = ducc0.sht.adjoint_synthesis(map=to_ring(maps), **options)
    alm *= area
    if not iterations:
        return alm
    orders, whole = min(_POLAR_ORDERS, lmax) if polar else lmax, options["nphi"]
    if polar:
        counts = np.minimum(whole, 4 * (orders // 2 + 1)).astype(np.uint64)
        options |= {"nphi": counts, "ringstart": np.cumsum(counts) - counts, "mmax": orders}
    areas = area * whole / options["nphi"]
    found = alm[:, : (orders + 1) * (2 * lmax + 2 - orders) // 2]
    first = found.copy()
    for _ in range(iterations):
        seen = ducc0.sht.synthesis(alm=found, **options)
        found += first - ducc0.sht.adjoint_synthesis(map=seen, ringfactor=areas, **options)
    return alm


def synthesise(alm: Array, nside: int, *, spin: int | None = None) -> Array:
    """The maps of `alm`, which are (component, coefficient)."""
    options = _options(nside, lmax_of(alm), len(alm), spin)
    return to_nest(ducc0.sht.synthesis(alm=alm, **options))


def masked(alm: Array, ring_weights: Array) -> Array:
    """The a_ℓm of a field times a mask in RING order, with no iteration."""
    options = _options(nside_of_map(ring_weights), lmax_of(alm), len(alm))
    ring = ducc0.sht.synthesis(alm=alm, **options)
    ring *= ring_weights * (4 * np.pi / ring_weights.size)
    return ducc0.sht.adjoint_synthesis(map=ring, **options)


def evaluate(alm: Array, nside: int, pixels: Array) -> Array:
    """`synthesise` for a scalar in a few `pixels` only."""
    return ducc0.sht.synthesis_general(
        alm=alm,
        spin=0,
        lmax=lmax_of(alm),
        loc=grid(nside).pix2ang(pixels),
        epsilon=1e-5,
        nthreads=threads_for(12 * nside**2),
    )[0]


def truncated(alm: Array, lmax: int) -> Array:
    """The a_ℓm up to `lmax`, which is no more than they reach."""
    old = lmax_of(alm)
    if lmax == old:
        return alm
    starts = (m * (2 * old + 3 - m) // 2 for m in range(lmax + 1))
    return np.concatenate([alm[..., s : s + lmax + 1 - m] for m, s in enumerate(starts)], axis=-1)


def lmax_of(alm: Array) -> int:
    return round((np.sqrt(8 * alm.shape[-1] + 1) - 3) / 2)


@lru_cache(maxsize=4)
def degrees(lmax: int) -> Array:
    """ℓ of each a_ℓm. Read-only."""
    ell = np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])
    ell.flags.writeable = False
    return ell


def filtered(alm: Array, window: Floats) -> Array:
    """`alm` times `window`, as far in ℓ as both reach. Each component may have its own window."""
    lmax = min(lmax_of(alm), window.shape[-1] - 1)
    return truncated(alm, lmax) * window.astype(alm.real.dtype).take(degrees(lmax), axis=-1)


def cross_spectrum(first: Array, second: Array) -> Floats:
    """C_ℓ of two scalar fields' a_ℓm."""
    lmax = lmax_of(first)
    products = first.real.astype(float) * second.real + first.imag.astype(float) * second.imag
    products[..., lmax + 1 :] *= 2  # each m above 0 stands also for −m
    return np.bincount(degrees(lmax), products.ravel()) / (2 * np.arange(lmax + 1) + 1)


def _normal(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return rng.standard_normal(shape, dtype=np.float32)


def random_alm(
    spectra: Floats,
    rng: np.random.Generator,
    normal: Callable[[np.random.Generator, tuple[int, int]], Array] = _normal,
) -> Array:
    """Independent Gaussian fields with `spectra` (component, ℓ). `normal` draws in float32."""
    lmax = spectra.shape[1] - 1
    alm = normal(rng, (len(spectra), (lmax + 1) * (lmax + 2))).view(np.complex64)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return filtered(alm, np.sqrt(spectra / 2))


def _options(nside: int, lmax: int, components: int, spin: int | None = None) -> dict[str, Any]:
    spin = 2 * (components - 1) if spin is None else spin
    return {"lmax": lmax, "spin": spin, "nthreads": threads_for(12 * nside**2), **rings_of(nside)}


@cache
def rings_of(nside: int) -> dict[str, Any]:
    """Each ring's ``theta``, ``phi0``, ``nphi`` and ``ringstart``."""
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
