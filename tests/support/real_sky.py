"""Three sets of real maps at 1°, and how far a CMB map is from Planck's own."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np

import lildask

NSIDE = 128
#: WMAP with Planck's 100 and 857 GHz; then 545 GHz too, with the dust index free; then 408 MHz.
RUN_FILES = {7: "real-sky.toml", 8: "real-sky-8.toml", 9: "real-sky-9.toml"}
PIPELINES = ("commander", "nilc", "sevem", "smica")
PARTS = ("whole", "north", "south")


@cache
def real_maps(data: Path, channels: int):
    """The set of 7, 8 or 9 channels in memory, with its model. Copy it before changing it."""
    text = (data / RUN_FILES[channels]).read_text().replace("nside = 32", 'fwhm = "1 deg"')
    with TemporaryDirectory() as folder:
        path = Path(folder) / "run.toml"
        path.write_text(text.replace('file = "', f'file = "{data.resolve()}/'))
        return lildask.open_maps(path, subtract_cib=False).compute()


@cache
def planck_cmb(data: Path):
    """The mean of Planck's four CMB maps: K_CMB, NESTED."""
    paths = [data / "planck-cmb" / f"map_{name}_nside_128.fits" for name in PIPELINES]
    return 1e-6 * np.mean([hp.read_map(path, nest=True, dtype=float) for path in paths], axis=0)


@cache
def common_mask(data: Path, part: str = "whole"):
    """Planck's common mask, or its part in one Galactic hemisphere."""
    mask = hp.read_map(data / "planck-cmb" / "com_mask_cutoff_0.9_nside_128.fits", nest=True) > 0.5
    height = _dipole_basis()[3]
    return mask & {"whole": True, "north": height > 0, "south": height <= 0}[part]


def difference(data: Path, cmb, part: str = "whole"):
    """`cmb` less Planck's, a monopole and a dipole: K_CMB on `part` of the mask, NaN elsewhere.

    Those two are fitted on the whole mask: on half of it they would hide much of an error.
    """
    keep = common_mask(data)
    values, basis = (np.asarray(cmb, float) - planck_cmb(data))[keep], _dipole_basis()[:, keep].T
    assert np.isfinite(values).all(), "the map has gaps inside the mask"
    result = np.full(keep.size, np.nan)
    result[keep] = values - basis @ np.linalg.lstsq(basis, values)[0]
    return np.where(common_mask(data, part), result, np.nan)


def distance(data: Path, cmb, part: str = "whole") -> float:
    """The rms of `difference`, in µK."""
    return 1e6 * float(np.sqrt(np.nanmean(difference(data, cmb, part) ** 2)))


def error_width(data: Path, cmb, sigma, part: str = "whole") -> float:
    """The rms of `difference` over `sigma`."""
    return float(np.sqrt(np.nanmean((difference(data, cmb, part) / np.asarray(sigma)) ** 2)))


@cache
def _dipole_basis():
    directions = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2), nest=True)
    return np.vstack([np.ones(12 * NSIDE**2), directions])
