"""The parts of a simulated sky that need whole maps: the CMB, the Galaxy's fields, and beams."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from lildask import schema
from lildask._typing import Array
from lildask.compute import blocks, workers
from lildask.physics.bands import Band
from lildask.physics.cmb import cmb_spectra
from lildask.simulation import galaxy
from lildask.simulation.galaxy import TRUTHS, tabulate_emission
from lildask.sphere import harmonics
from lildask.sphere.beams import convolve, gaussian_window
from lildask.sphere.pixels import nside_of_map

#: The CMB's truth has this share of the narrowest beam: for Planck the 4′ of FFP6's input map.
_TRUTH_BEAM = 4 / 4.86
# A beam is cut where it has fallen below this.
_NEGLIGIBLE = 1e-6
# Above this nside, HEALPix's quadrature is good enough for a beam without an iteration.
_ITERATED_UP_TO = 128


@dataclass(frozen=True)
class Sky:
    """Lazy arrays, each with a first axis for I, or for Q and U. A band's beam is its `fwhm`."""

    nside: int
    seed: int
    r: float
    bands: tuple[Band, ...]
    exact: bool
    polarized: bool

    @property
    def truth_fwhm(self) -> float:
        return _TRUTH_BEAM * min(band.fwhm or 0.0 for band in self.bands)

    def cmb(self, fwhm: float) -> Any:
        arguments = self.nside, self.seed, self.r, self.polarized, fwhm
        return whole_maps(
            "draw-cmb", _cmb, *arguments, nside=self.nside, leading=(1 + self.polarized,)
        )

    def cmb_by_channel(self) -> Any:
        """(stokes, channel, pixel), with one channel if all see the same."""
        beams = [band.fwhm or 0.0 for band in self.bands]
        cmb = da.stack([self.cmb(fwhm) for fwhm in (beams if any(beams) else [0.0])], axis=1)
        readings = np.array([[band.per_cmb] for band in self.bands], dtype=np.float32)
        return cmb if (readings == 1).all() else cmb * readings

    def galaxy(self) -> tuple[Any, dict[str, Any]]:
        """The Galaxy in each channel, before its beam, and `TRUTHS` by name."""
        names = galaxy.FIELDS | (galaxy.POLARIZED_FIELDS if self.polarized else {})
        fields = [self._field(name) for name in names]
        emission = tabulate_emission(
            self.nside, self.bands, exact=self.exact, polarized=self.polarized
        )
        count = len(self.bands)
        rows = blocks.per_chunk(
            "paint-galaxy",
            emission,
            blocks.chunk_starts(fields[0]),
            *fields,
            leading=(1 + self.polarized, count + len(TRUTHS)),
        )
        return rows[:, :count], {name: rows[:, count + row] for row, name in enumerate(TRUTHS)}

    def through_beams(self, foreground: Any) -> Any:
        """(stokes, channel, pixel)."""
        if not any(band.fwhm for band in self.bands):
            return foreground
        smooth = partial(whole_maps, nside=self.nside, leading=foreground.shape[:1])
        smoothed = [
            smooth("apply-beam", _smooth, foreground[:, k], band.fwhm)
            for k, band in enumerate(self.bands)
        ]
        return da.stack(smoothed, axis=1)

    def _field(self, name: str) -> Any:
        nside = self.nside
        field = whole_maps("draw-field", galaxy.random_field, name, nside, self.seed, nside=nside)
        if 2 * nside <= galaxy.FINE_FROM or name not in galaxy.FINE_TURNS:
            return field
        fine = whole_maps("draw-fine-field", galaxy.fine_field, nside, self.seed, nside=nside)
        # A right angle about the pole takes each base pixel to the next of its row.
        order = np.roll(np.arange(fine.npartitions).reshape(3, 4, -1), galaxy.FINE_TURNS[name], 1)
        return field + galaxy.fine_size(name, nside) * fine.blocks[order.ravel()]


def whole_maps(
    name: str, function: Any, *arguments: Any, nside: int, leading: Sequence[int] = ()
) -> Any:
    """``function(*arguments)`` in one task, cut into chunks."""
    shape = (*leading, 12 * nside**2)
    with workers.whole_maps("Simulating", 20 * prod(shape)):
        whole = blocks.in_one_task(name, function, *arguments, shape=shape, dtype=np.float32)
    return blocks.split(whole, schema.default_chunk(nside))


def _cmb(nside: int, seed: int, r: float, polarized: bool, fwhm: float) -> Array:
    """Band-limited at 2 nside, where transforms are still exact. One seed's T and E correlate."""
    lmax = 2 * nside
    tt, ee, bb, te = cmb_spectra(lmax, r)
    alm = harmonics.random_alm(tt[None], np.random.default_rng([seed, 3, 0]))
    if polarized:
        e_per_t = np.divide(te, tt, out=np.zeros_like(te), where=tt > 0)
        own = np.stack([ee - e_per_t * te, bb])
        with_t = harmonics.filtered(alm, e_per_t)
        alm = harmonics.random_alm(own, np.random.default_rng([seed, 3, 1]))
        alm[:1] += with_t
    if fwhm:
        alm = harmonics.filtered(alm, _beam(fwhm, lmax, polarized))
    return harmonics.synthesise(alm, nside)


def _smooth(values: Array, fwhm: float) -> Array:
    nside = nside_of_map(values)
    window = _beam(fwhm, 3 * nside - 1, polarized=len(values) == 2)
    return convolve(values, window, iterations=int(nside <= _ITERATED_UP_TO), keep_rest=True)


def _beam(fwhm: float, lmax: int, polarized: bool) -> Array:
    window = gaussian_window(fwhm, lmax, 2 * polarized)
    return window[: max(int((window > _NEGLIGIBLE).sum()), 3)]
