"""Print the figures of docs/validation: ``python -m benchmarks.accuracy ../shared/data``."""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import lildask
from lildask import Model, component
from tests.support import skies, spectra
from tests.support.search import assert_fits_as_well_as_the_truth


def pulls(errors):
    tail = np.mean(np.abs(errors) > 3)
    return f"mean {errors.mean():+.3f}, width {errors.std():.3f}, beyond 3σ {tail:.2%}"


def widths(data):
    """The CMB's (out − in)/σ on skies that obey the model."""
    print("| signal-to-noise |", " | ".join(f"{ratio:g}" for ratio in spectra.BRIGHTNESS), "|")
    for name, polarized in itertools.product(spectra.SETUPS, (False, True)):
        errors = spectra.cmb_errors(name, polarized, 12288)
        anywhere = spectra.cmb_errors(name, polarized, 12288, spread=True).std(axis=1)
        label = f"{name}, {'Q and U' if polarized else 'I'}"
        print(f"| {label} |", " | ".join(f"{width:.2f}" for width in errors.std(axis=1)), end=" | ")
        print(f"{anywhere.min():.2f} to {anywhere.max():.2f} |", end=" ")
        print(
            f"no foreground: mean {errors[0].mean():+.2f}, rms {np.mean(errors[0] ** 2) ** 0.5:.2f}"
        )


def search(data):
    """How often a fit is worse than a truth anywhere within the bounds, at any brightness."""
    count, cmb = 49152, component("cmb", "cmb")
    usual = {"sync": (-4, -2), "beta": (1, 2.5), "temperature": (10, 35)}
    wide = {"sync": (-5, -1), "beta": (0, 4), "temperature": (8, 50)}
    for (label, ranges), name, polarized in itertools.product(
        {"dust-sync": usual, "wide": wide}.items(), ("Planck", "LiteBIRD"), (False, True)
    ):
        rng, instrument = np.random.default_rng(0), spectra.INSTRUMENTS[name]
        true = {key: rng.uniform(*span, count) for key, span in ranges.items()}
        free = {key: {"min": low, "max": high} for key, (low, high) in ranges.items()}
        sync = component("sync", "power_law", reference="30 GHz", beta=free.pop("sync"))
        dust = component("dust", "modified_blackbody", reference="353 GHz", **free)
        emissions = [
            instrument.in_sigmas(spectra.power_law, beta=true.pop("sync")),
            instrument.in_sigmas(spectra.modified_blackbody, **true),
        ]
        level = rng.uniform(0, 5, count)
        emissions = [own * 10 ** (level - 2 * rng.random(count)) for own in emissions]
        maps, truth = instrument.observe(rng, emissions, polarized)
        excess = lildask.fit(maps, model=Model([cmb, dust, sync]))["chi2"].values - truth
        counts = ", ".join(f"by {gap}: {(excess > gap).sum()}" for gap in (0.1, 20))
        print(f"{label}, {name}, {'Q and U' if polarized else 'I'}: of {count}, worse {counts}")


def models(data):
    """The property test of the search, on many more seeds than the suite has time for."""
    seeds, failed = range(20, 220), []
    for seed in seeds:
        try:
            assert_fits_as_well_as_the_truth(seed)
        except AssertionError:
            failed.append(seed)
    print(f"of {len(seeds)} drawn models, these seeds fail: {failed}")


def pysm(data):
    signal, variance, cmb = skies.pysm_sky(data)
    maps, clean = skies.as_maps(signal, variance).compute(), skies.outside_galaxy(data)
    regions = {
        f"outside the Galaxy ({clean.mean():.0%})": clean,
        "|b| > 20°": skies.beyond(20, 64),
        "|b| > 30°": skies.beyond(30, 64),
    }
    runs = {"bounded": {}, "index_nside 8": {"index_nside": 8}, "paper": {"method": "paper"}}
    for run, settings in runs.items():
        fit = lildask.fit(maps, **settings).compute()
        for name, region in regions.items():
            error = (fit["cmb"].values - cmb)[region]
            figures = f"rms {error.std() * 1e6:.1f} µK, bias {error.mean() * 1e6:+.1f} µK"
            print(f"{run}, {name}: {pulls(error / fit['cmb_sigma'].values[region])}, {figures}")
        print(f"{run}: clean pixels without CO {np.mean(fit['co'].values[clean] == 0):.1%}")
    pixels = np.random.default_rng(1).choice(cmb.size, 500, replace=False)
    pairs = zip(
        *(maps[name].values[:, pixels].T.astype(float) for name in ("signal", "variance")),
        strict=True,
    )
    optimum = np.array([skies.scipy_chi2(*pair, starts=(0.1, 0.9)) for pair in pairs])
    for method in ("bounded", "paper"):
        fit = lildask.fit(maps, method=method, select=False).compute()
        print(
            f"{method}, no selection: within 0.1 of scipy's χ² "
            f"{np.mean(fit['chi2'].values[pixels] < optimum + 0.1):.2%}, "
            f"without CO {np.mean(fit['co'].values[clean] == 0):.1%}, "
            f"mean iterations {fit['iterations'].values.mean():.1f}"
        )
    deep = lildask.fit(skies.as_maps(*skies.pysm_sky(data, noise=1 / 8)[:2])).compute()
    print(
        f"an eighth of the noise, outside the Galaxy: "
        f"{pulls(((deep['cmb'] - cmb) / deep['cmb_sigma']).values[clean])}"
    )


def polarization(data):
    foregrounds, clean = skies.pysm_polarization(data), skies.outside_galaxy(data)
    variance = 2 * skies.NOMINAL_SIGMA**2
    noise = np.sqrt(variance)[:, None] * np.random.default_rng(0).standard_normal(foregrounds.shape)
    print(
        f"PySM Q and U at 143 GHz, outside the Galaxy: "
        f"rms {foregrounds[:, 4, clean].std() * 1e6:.2f} µK"
    )
    for nside in (None, 8):
        left, fit = (
            lildask.fit(skies.as_maps(foregrounds + n, variance), index_nside=nside).compute()
            for n in (0, noise)
        )
        residual = (
            f"left in the CMB without noise {left['cmb'].values[:, clean].std() * 1e6:.4f} µK"
        )
        print(
            f"  index_nside {nside}: {residual}; "
            f"with noise {pulls((fit['cmb'] / fit['cmb_sigma']).values[:, clean])}"
        )
        sky = lildask.simulate(64, seed=4, stokes="QU", exact=True).compute()
        fit = lildask.fit(sky, index_nside=nside).compute()
        print(
            f"    a sky that obeys the model: "
            f"{pulls(((fit['cmb'] - sky['true_cmb']) / fit['cmb_sigma']).values)}"
        )


def y_or_co(data):
    """Pixels of a cluster or a cloud, over dust that is not quite the model's."""
    rng, count = np.random.default_rng(0), 12 * 32**2
    sigma = skies.NOMINAL_SIGMA[:, None]
    dust = rng.uniform(1e-5, 1e-4, count) * skies.dust_response(
        rng.normal(1.6, 0.1, count), rng.normal(19, 1.5, count)
    )
    spectra = {"sz": component("sz", "thermal_sz").response(skies.BANDS), "co": skies.CO_RESPONSE}

    def fit(signal):
        maps = skies.as_maps(signal + sigma * rng.standard_normal(signal.shape), sigma[:, 0] ** 2)
        return lildask.fit(maps, model="sz-or-co").compute()

    def shares(found):
        y, co = (np.mean(found[name].values != 0) for name in spectra)
        return f"y {y:.1%}, CO {co:.1%}, neither {1 - y - co:.1%}"

    empty = fit(dust)
    print(f"neither: {shares(empty)}")
    for name, spectrum in spectra.items():
        error = float(empty[f"{name}_sigma"].median())
        for ratio in (1, 2, 3, 5, 10, 20):
            print(
                f"{name} at {ratio} σ (σ = {error:.3g}): "
                f"{shares(fit(dust + ratio * error * spectrum[:, None]))}"
            )


def real_sky_models():
    """Each family of low-frequency emission with each of dust, shared over each size of patch."""

    def radio(name="lowfreq", sed="power_law", **settings):
        return component(name, sed, reference="30 GHz", **settings)

    free_free, spinning = (
        radio("free_free", "free_free"),
        radio("spinning", "spinning_dust", peak="22 GHz", width=0.4),
    )
    lowfreqs = {
        "one power law": [radio(beta={"min": -3.5, "max": -2.5})],
        "one wider power law": [radio(beta={"min": -3.5, "max": -2.0})],
        "a power law with a prior": [radio(beta={"mean": -2.9, "sigma": 0.15})],
        "synchrotron and free-free": [radio(beta=-3.1), free_free],
        "free synchrotron and free-free": [radio(beta={"min": -3.6, "max": -2.6}), free_free],
        "synchrotron, free-free and spinning dust": [radio(beta=-3.0), free_free, spinning],
    }
    betas = {"1.6": 1.6, "1.55 ± 0.05": {"mean": 1.55, "sigma": 0.05}}
    patches = (None, 8, 1)
    for (label, lowfreq), beta, kelvin, nside in itertools.product(
        lowfreqs.items(), betas, (18, 20), patches
    ):
        dust = component(
            "dust", "modified_blackbody", reference="353 GHz", beta=betas[beta], temperature=kelvin
        )
        model = Model([component("cmb", "cmb"), dust, *lowfreq])
        if nside is None or any(c.varying for c in model.components):
            yield f"{label}; dust β {beta}, {kelvin} K; index_nside {nside}", model, nside


def real_sky(data):
    text = (data / "real-sky.toml").read_text().replace('file = "', f'file = "{data.absolute()}/')
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "run.toml").write_text(text.replace("nside = 32", 'fwhm = "1 deg"'))
        maps = lildask.open_maps(Path(folder) / "run.toml").compute()
    coarse = lildask.fit(lildask.open_maps(data / "real-sky.toml"))["cmb"]
    rms = skies.rms_from(
        hp.ud_grade(skies.smica(data), 32, order_out="NESTED"), coarse, skies.beyond(30, 32)
    )
    print(f"real-sky.toml at nside 32: {rms * 1e6:.2f} µK from SMICA")
    smica = hp.reorder(
        hp.smoothing(skies.smica(data), np.radians(np.sqrt(60**2 - 25) / 60)), r2n=True
    )
    high, is_north = skies.beyond(30, 128), hp.pix2vec(128, np.arange(smica.size), nest=True)[2] > 0
    regions = {"north": high & is_north, "south": high & ~is_north, "both": high}

    def scores(cmb):
        cmb = np.asarray(cmb)
        return {name: 1e6 * skies.rms_from(smica, cmb, region) for name, region in regions.items()}

    def show(label, found):
        print(f"{label}: " + ", ".join(f"{name} {value:.2f}" for name, value in found.items()))

    show("real-sky.toml at 1°", scores(lildask.fit(maps)["cmb"]))
    signal = maps["signal"].values.astype(float)
    weights = np.linalg.solve(np.cov(signal[:, high]), np.ones(7))
    show("a pixel ILC, trained at |b| > 30°", scores(weights @ signal / weights.sum()))
    tried = {
        label: scores(lildask.fit(maps, model=model, index_nside=nside)["cmb"])
        for label, model, nside in real_sky_models()
    }
    for side in ("north", "south"):
        best = min(tried, key=lambda label: tried[label][side])
        show(f"best of {len(tried)} in the {side} ({best})", tried[best])


if __name__ == "__main__":
    every = (widths, search, models, pysm, polarization, y_or_co, real_sky)
    parts = {part.__name__: part for part in every}
    warnings.simplefilter("ignore", lildask.LildaskWarning)
    for chosen in sys.argv[2:] or parts:
        print(f"\n{chosen}")
        parts[chosen](Path(sys.argv[1]))
