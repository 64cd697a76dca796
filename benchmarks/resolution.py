"""The figures of docs/validation/resolution.md and spectra.md.

``python -m benchmarks.resolution`` prints them all. Name some of `PARTS` to print those alone.
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import ducc0
import numpy as np
import xarray as xr

import lildask
from lildask import schema
from lildask.sphere import harmonics, nested, pixels
from tests.support.band_powers import against_many_skies, correlated_skies, tapered_cut
from tests.support.noise_chains import CHAINS, SKIES, noise_maps, scatter_over_variance, through

_PLANCK_SIGMA = np.array([175, 203, 176, 62, 25, 35, 122]) * 1e-6
_UNEQUAL = (220, 200, 170, 190, 60, 40, 150)


def monte_carlo(count: int = 64) -> Iterator[tuple[str, str]]:
    """One row for each chain: each sky's figures, in the order of `SKIES`."""
    drawn = {sky: noise_maps(sky, count) for sky in SKIES}
    done = {(sky,): maps for sky, maps in drawn.items()}
    for name, chain in CHAINS.items():
        cells = []
        for sky in SKIES:
            for length in range(1, len(chain) + 1):
                if (key := (sky, *chain[:length])) not in done:
                    done[key] = through(done[key[:-1]], [key[-1]])
            found = scatter_over_variance(sky, done[sky, *chain])
            cells.append(", ".join(f"{value:.2f}" for value in found.values()))
        yield name, " | ".join(cells)


def _widths(fit: xr.Dataset, sky: xr.Dataset, names: list[str], nside: int) -> str:
    low, true = (lildask.degrade(data, nside=nside).compute() for data in (fit, sky))
    cells = []
    for name in names:
        errors = ((low[name] - true[f"true_{name}"]) / low[f"{name}_sigma"]).values
        known = errors[np.isfinite(errors)]
        rms = f"{np.sqrt(np.mean(known**2)):.2f}" if known.size else "none"
        cells.append(f"{name} {rms} ({known.size / errors.size:.0%})")
    return ", ".join(cells)


def degraded_fits() -> Iterator[tuple[str, str]]:
    """The rms of (out − in) / σ, and the share of pixels that have a value. The sky obeys `lil`."""
    for share in (1, 0.1, 0.01, 0.001):
        sky = lildask.simulate(64, exact=True, sigma=_PLANCK_SIGMA * share).compute()
        fit = lildask.fit(sky).compute()
        for nside in (32, 8, 2):
            label = f"white noise, {share:g} of Planck's, {(64 // nside) ** 2} pixels"
            yield label, _widths(fit, sky, ["dust_beta", "lowfreq_beta"], nside)
    sky = lildask.simulate(64, exact=True, stokes="QU", noise=False, sigma=_PLANCK_SIGMA / 100)
    sky = sky.drop_vars("qu_covariance").compute()
    # Only the noise is smoothed, each channel's by its own amount: the sky's truth stays as it is.
    bands = [replace(b, fwhm=w) for b, w in zip(schema.bands_of(sky), _UNEQUAL, strict=True)]
    drawn = np.random.default_rng(0).normal(size=sky["signal"].shape) * np.sqrt(
        sky["variance"].values
    )
    noisy = schema.with_bands(sky, bands).assign(signal=sky["signal"].copy(data=drawn))
    smooth = lildask.rebeam(noisy, fwhm=f"{max(_UNEQUAL)} arcmin").compute()
    smooth["signal"].values += sky["signal"].values
    fit = lildask.fit(smooth).compute()
    for nside in (64, 32, 8):
        label = f"Q and U, smoothed unequally, {(64 // nside) ** 2} pixels"
        yield label, _widths(fit, sky, ["cmb", "dust", "lowfreq"], nside)


def spectra() -> Iterator[tuple[str, str]]:
    """The windows and the covariance of cross spectra, against 600 pairs of skies."""
    skies, mask = correlated_skies(600, 16, noise=0.3), tapered_cut()
    for kind, purify in ("TT", False), ("TP", False), ("TP", True), ("PP", False), ("PP", True):
        found = against_many_skies(*skies, mask, kind, purify=purify)
        label = f"{kind}, purified" if purify else kind
        yield label, ", ".join(f"{name} {value:.2f}" for name, value in found.items())


def _cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def speed(nside: int = 512) -> Iterator[tuple[str, str]]:
    """`rebeam` of seven channels to four pixels, over a bare transform each way for each."""
    maps = lildask.simulate(nside)[["signal", "variance"]].compute()
    options = {"lmax": 3 * nside - 1, "spin": 0, "nthreads": 1, **harmonics.rings_of(nside)}
    rings = nested.to_ring(maps["signal"].values)

    def bare() -> None:
        for ring in rings:
            alm = ducc0.sht.adjoint_synthesis(map=ring[None], **options)
            ducc0.sht.synthesis(alm=alm, **options)

    lazy = lildask.rebeam(maps, fwhm=f"{4 * pixels.pixel_size(nside)} arcmin")
    rounds = [
        (_cpu_seconds(lambda: lazy.compute(scheduler="sync")), _cpu_seconds(bare)) for _ in range(3)
    ]
    own, least = sorted(rounds, key=lambda pair: pair[0] / pair[1])[1]
    yield "rebeam over bare transforms", f"{own / least:.2f} ({own:.1f} and {least:.1f} CPU s)"


PARTS = {"variances": monte_carlo, "fits": degraded_fits, "spectra": spectra, "speed": speed}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        for label, figure in PARTS[part]():
            print(f"{label:50}{figure}", flush=True)
