"""Make a Compton y map, and stack clusters on it with errors.

    python examples/y_map.py [nside]

The sky is simulated, with Planck's beams enlarged with the pixels. For your own maps, use
``lildask.open_maps`` and your own catalogue in place of `simulated`.
"""

import sys
from dataclasses import replace

import healpy as hp
import numpy as np

import lildask
from lildask.physics.instruments import instrument_bands

# K_CMB in a pixel, from 30 to 545 GHz.
NOISE = 1e-6 * np.array([87, 94, 122, 45, 19, 27, 90, 500])
RANDOM_STACKS = 500


def simulated(nside):
    """Maps, and the pixels that hold a cluster's centre, from the faintest to the brightest."""
    planck = instrument_bands("planck")[: len(NOISE)]
    bands = [replace(band, fwhm=band.fwhm * 2048 / nside, window=()) for band in planck]
    sky = lildask.simulate(
        nside, bands=bands, sigma=NOISE, beams=True, clusters=nside**2 // 32, cib=True
    ).compute()
    y = sky.true_sz.values
    around = hp.get_all_neighbours(nside, np.arange(y.size), nest=True)
    centres = np.flatnonzero((y > y[around].max(axis=0)) & (y > 5e-6))
    return sky, centres[np.argsort(y[centres])]


def stack(fit, pixels):
    """The weighted mean y in `pixels`, and its error if they lie several beams apart."""
    weights = fit.sz_sigma.values[pixels] ** -2.0
    return np.average(fit.sz.values[pixels], weights=weights), weights.sum() ** -0.5


def main(nside=64):
    maps, centres = simulated(nside)
    beam = 10 * 2048 / nside  # arcminutes
    fit = lildask.fit(maps, method="multiscale", model="sz", fwhm=f"{beam} arcmin").compute()
    # The Galaxy leaves the most in y where σ says so.
    good = (fit.sz_sigma < 1.5 * fit.sz_sigma.median()).values
    true = hp.smoothing(hp.reorder(maps.true_sz.values, n2r=True), np.radians(beam / 60))
    true = fit.assign(sz=fit.sz.copy(data=hp.reorder(true, r2n=True)))
    # No fit can tell the mean y of the sky, so clusters are measured against that.
    fit, true = (own.assign(sz=own.sz - own.sz[good].mean()) for own in (fit, true))

    rng, results = np.random.default_rng(0), []
    print("clusters    count   y × 10⁶        true   scatter of random stacks")
    groups = np.array_split(centres[good[centres]], 3)
    for label, pixels in zip(("faint", "middling", "bright"), groups, strict=True):
        (y, error), (expected, _) = stack(fit, pixels), stack(true, pixels)
        places = rng.choice(np.flatnonzero(good), (RANDOM_STACKS, len(pixels)))
        scatter = np.std([stack(fit, own)[0] for own in places])
        print(
            f"{label:10} {len(pixels):5}  {y * 1e6:6.2f} ± {error * 1e6:.2f}  "
            f"{expected * 1e6:6.2f}  {scatter * 1e6:6.2f}"
        )
        results.append((y, error, expected))
    return results


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
