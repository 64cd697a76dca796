"""The CMB's power spectra, for Planck 2018's ΛCDM. `scripts/derive_cmb_spectra.py` writes them."""

from functools import cache
from importlib.resources import files

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError

#: The rows of every array of spectra, in healpy's order.
SPECTRA = ("TT", "EE", "BB", "TE")
# Past the table's end, the spectra fall by a factor e in about this many multipoles.
_TAIL = 700
MOST_R = 1000


def cmb_spectra(lmax: int, r: float = 0.0) -> Floats:
    """C_ℓ in K², shaped (`SPECTRA`, ℓ from 0): lensed scalars, plus tensors with ratio `r`."""
    return _spectra(slice(1, 5), lmax) + r * tensor_spectra(lmax)


def tensor_spectra(lmax: int) -> Floats:
    """The same of tensors alone, for r = 1 at 0.05 / Mpc and no tilt."""
    return _spectra(slice(5, 9), lmax)


def check_r(r: object) -> float:
    """`r` as a float, if a sky can have it."""
    if isinstance(r, bool) or not isinstance(r, int | float | np.number) or not 0 <= r <= MOST_R:
        raise LildaskError(
            f"`r`, the tensor-to-scalar ratio, must be a number from 0 up to {MOST_R}, not {r!r}."
        )
    return float(r)


def _spectra(columns: slice, lmax: int) -> Floats:
    table = _table()[columns]
    ell, last = np.arange(lmax + 1), table.shape[1] - 1
    tail = np.exp(-np.maximum(ell - last, 0) / _TAIL)
    return table[:, np.minimum(ell, last)] * tail * 2e-12 * np.pi / np.maximum(ell * (ell + 1.0), 1)


@cache
def _table() -> Floats:
    with files("lildask.physics").joinpath("cmb_planck2018.txt").open(encoding="utf-8") as text:
        return np.loadtxt(text).T
