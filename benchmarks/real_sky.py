"""Print the figures of docs/validation/real-sky.md.

``python -m benchmarks.real_sky ../shared/data`` gives those of zero levels, and
``python -m benchmarks sources no-sources`` those of large skies.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np

import lildask
from tests.support import real_sky

#: Jy, at 100 GHz for radio sources and at 353 GHz for dusty ones.
FLUX_EDGES = (0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, np.inf)
SOURCES = {"radio_sources": 6000, "dusty_sources": 3000, "faintest_flux": FLUX_EDGES[0]}
OFFSETS = {"monopole": True, "dipole": True, "cib": True}
#: No constant was chosen on these.
SEEDS = range(31, 37)


def real_sets(data):
    for channels in real_sky.RUN_FILES:
        maps = real_sky.real_maps(data, channels)
        for setting in (None, "fit"):
            cmb = lildask.fit(maps, zero_levels=setting)["cmb"].values
            figures = (f"{p} {real_sky.distance(data, cmb, p):.2f}" for p in real_sky.PARTS)
            yield f"{channels} channels, zero_levels={setting}: µK", ", ".join(figures)
    levels = lildask.zero_levels(real_sky.real_maps(data, 8)).compute()
    for band in lildask.schema.bands_of(real_sky.real_maps(data, 8))[-2:]:
        own = levels.sel(channel=band.name) / band.per_mjy
        yield f"{band.name}: MJy/sr", f"{own['monopole']:.2f} ± {own['monopole_sigma']:.2f}"


def coarse_errors(sky, **settings):
    """The CMB's rms error at nside 8 and |b| > 30° in µK, whole and less a monopole and dipole."""
    error = (lildask.fit(sky, **settings)["cmb"] - sky["true_cmb"]).values
    error = 1e6 * error.reshape(768, -1).mean(axis=1, dtype=float)
    high = np.abs(hp.pix2vec(8, np.arange(768), nest=True)[2]) > 0.5
    rest = hp.remove_dipole(np.where(high, error, hp.UNSEEN), nest=True)
    return np.sqrt(np.mean(error[high] ** 2)), np.asarray(rest)[high].std()


def simulated_offsets(nside=128):
    errors, pulls = [], []
    for seed in SEEDS:
        plain, offset = (lildask.simulate(nside, seed=seed, **o).compute() for o in ({}, OFFSETS))
        levels = lildask.zero_levels(offset).compute()
        fits = ((plain, None), (offset, None), (offset, levels))
        errors.append([coarse_errors(sky, zero_levels=own) for sky, own in fits])
        # The CIB's monopole is a zero level too.
        cib = (offset["true_foreground"] - plain["true_foreground"]).mean("pix")
        true = {"monopole": offset["true_monopole"] + cib, "dipole": offset["true_dipole"]}
        pulls += [((levels[n] - true[n]) / levels[f"{n}_sigma"]).values.ravel() for n in true]
    errors = np.array(errors)
    for k, label in enumerate(("no offsets", "offsets left in", "offsets fitted")):
        ratios = errors[:, k] / errors[:, 0]
        for j, measure in enumerate(("whole", "less a monopole and dipole")):
            spread = f"{ratios[:, j].min():.2f} to {ratios[:, j].max():.2f} times that with none"
            yield f"{label}, {measure}: µK", f"{errors[:, k, j].mean():.2f} ({spread})"
    pulls = np.concatenate(pulls)
    yield "error of a level over its σ: rms, largest", f"{pulls.std():.2f}, {abs(pulls).max():.1f}"


def multiscale_offsets(nside=128):
    """The truth has no beam, which hardly shows at nside 8."""
    settings = {"method": "multiscale", "sources": False}
    skies = ([lildask.simulate(nside, seed=seed, **o) for o in ({}, OFFSETS)] for seed in SEEDS)
    errors = np.array([[coarse_errors(s.compute(), **settings)[0] for s in two] for two in skies])
    ratios = errors[:, 1] / errors[:, 0]
    yield "multiscale, with no offsets and with: µK", errors.mean(axis=0).round(2)
    yield "their ratio", f"{ratios.min():.2f} to {ratios.max():.2f}"


def true_noise(nside):
    """Planck's, in pixels of `nside`. The default is that of nside 2048 at any nside."""
    return np.array(lildask.simulate(1).attrs["simulation"]["sigma"]) * nside / 2048


def stored_sky(work, nside):
    """Planck's beams and layout, with zero levels and sources."""
    path = work / f"sources{nside}.zarr"
    if not path.exists():
        options = {
            "beams": True,
            "coarse_lfi": True,
            "sigma": true_noise(nside),
            **SOURCES,
            **OFFSETS,
        }
        lildask.write(lildask.simulate(nside, seed=SEEDS[0], **options), path)
    return lildask.open_maps(path)


def sources(work, nside):
    sky = stored_sky(work, nside)
    return completeness(sky, lildask.find_sources(sky))


def no_sources(work, nside):
    sky = lildask.simulate(nside, seed=SEEDS[1], beams=True, sigma=true_noise(nside), cib=True)
    sky = sky[["signal", "variance", "true_foreground"]].compute()
    yield "found on a sky with none", by_latitude(lildask.find_sources(sky)["lat"])
    bare = sky.assign(signal=sky["signal"] - sky["true_foreground"].values)
    yield "and in its CMB and noise alone", by_latitude(lildask.find_sources(bare)["lat"])


def by_latitude(latitude):
    return (
        f"{int((abs(latitude) > 20).sum())} at |b| > 20°, {int((abs(latitude) <= 20).sum())} below"
    )


def completeness(sky, found):
    from scipy.spatial import KDTree

    true = sky[[name for name in sky if name.startswith("true_source")]].compute()
    there, here = (
        hp.ang2vec(lon.values, lat.values, lonlat=True)
        for lon, lat in (
            (true["true_source_lon"], true["true_source_lat"]),
            (found["lon"], found["lat"]),
        )
    )
    reach = np.radians(10 / 60)
    distance, nearest = KDTree(here).query(there)
    is_found, is_high = distance < reach, abs(true["true_source_lat"].values) > 20
    is_radio, flux = true["true_source_is_radio"].values, true["true_source_flux"].values
    for kind, chosen, channel in (("radio", is_radio, 3), ("dusty", ~is_radio, 6)):
        for region, inside in (("|b| > 20°", is_high), ("below", ~is_high)):
            counts = [
                np.histogram(flux[channel, own], FLUX_EDGES)[0]
                for own in (chosen & inside & is_found, chosen & inside)
            ]
            yield (
                f"{kind}, {region}: found by flux",
                " ".join(f"{a}/{b}" for a, b in zip(*counts, strict=True)),
            )
    yield "found, and not there", by_latitude(found["lat"][KDTree(there).query(here)[0] >= reach])
    yield (
        "median error of a position: arcmin",
        f"{60 * np.degrees(np.median(distance[is_found])):.2f}",
    )
    measured = found.isel(source=nearest[is_found])
    pulls = (measured["flux"] - flux[:, is_found]) / measured["flux_sigma"]
    yield "width of a flux's error over σ, by channel", pulls.std("source").values.round(2)
    yield "median σ of a flux: Jy", measured["flux_sigma"].median("source").values.round(3)
    ratios = (measured["flux"] / flux[:, is_found])[:, (flux[3] > 1)[is_found]]
    yield "median flux over the truth, above 1 Jy", ratios.median("source").values.round(2)
    yield (
        "share of the sky within their radii",
        f"{(np.radians(found['radius'] / 60) ** 2).sum() / 4:.3f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of public data.")
    for part in (real_sets(parser.parse_args().data), simulated_offsets(), multiscale_offsets()):
        for label, figure in part:
            print(f"{label:<64} {figure}", flush=True)
