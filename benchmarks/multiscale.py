"""Print the figures of docs/validation/multiscale.md: ``python -m benchmarks.multiscale DATA``."""

import argparse
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

import lildask
from benchmarks import pipeline
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.physics.presets import resolve_model
from lildask.separation.multiscale.filtering import AtOnce, Filter
from lildask.separation.multiscale.scales import scales_of
from lildask.sphere import harmonics
from lildask.sphere.needlet_grids import Nodes
from lildask.sphere.sources import Cuts
from tests.support import beamed_skies, galaxies, real_sky

#: Modes around a node of the ILC. Fewer cancel more CMB by chance, and more adapt less.
ILC_MODES = (250, 500, 2000)
#: The ranges of ℓ that errors are given in, at nside 2048.
EDGES = np.array([0, 64, 256, 1024, 2048, 4097])
SMALL_NSIDE = 256


def needlet_ilc(maps, fwhm, modes, spectra=None):
    """An internal linear combination, in the multiscale fit's own needlets. Whole skies only.

    It passes the first of `spectra` (channel, spectrum), or the CMB, and none of the others. Around
    each node of about `modes` modes, the weights R⁻¹A (AᵀR⁻¹A)⁻¹ give the least variance.
    """
    scales, signal = scales_of(maps, fwhm), maps["signal"].values
    spectra = np.ones((len(signal), 1)) if spectra is None else spectra
    # A sphere has 4 / π nodes for each strip squared, and a tent covers 2.25 nodes' share.
    strips = [max(round(np.sqrt(n.modes / modes * 2.25 * np.pi / 4)), 1) for n in scales.needlets]
    needlets = [
        replace(needlet, grid=replace(needlet.grid, nodes=Nodes(count)))
        for needlet, count in zip(scales.needlets, strips, strict=True)
    ]
    linear = Filter(AtOnce(), replace(scales, needlets=needlets))
    uncut = [Cuts(*np.empty((3, 0), int))] * len(scales.channels)
    split = linear.split(linear.analyse(signal[scales.channels, None], uncut), None)
    weights = [
        _ilc_weights(needlet, linear.moments(needlet, parts), spectra[needlet.channels])
        for needlet, parts in zip(needlets, split, strict=True)
    ]
    return linear.join(split, weights, 1)[0][0]


def _ilc_weights(needlet, moments, spectra):
    covariance = np.zeros((needlet.grid.nodes.size, len(spectra), len(spectra)))
    for nodes, sums, _ in moments:
        covariance[nodes] += sums
    toward = np.linalg.inv(covariance) @ spectra
    return (toward @ np.linalg.inv(spectra.T @ toward))[:, None, :, 0].astype(np.float32)


def clean_alm(values, clean):
    values = np.where(clean, values, 0).astype(np.float32)
    return harmonics.analyse(values[None], 2 * hp.npix2nside(values.size), polar=True)


def describe_error(label, error, clean):
    """Its rms and bias, and its rms in each range of ℓ and beyond. Returns its a_ℓm."""
    alm, kept = clean_alm(error, clean), error[clean].astype(float)
    ell = np.arange(harmonics.lmax_of(alm) + 1)
    power = harmonics.cross_spectrum(alm, alm) * (2 * ell + 1) / (4 * np.pi) / clean.mean()
    parts = np.add.reduceat(power, EDGES[:-1] * ell[-1] // 4096)
    parts = np.sqrt([*parts, max(np.mean(kept**2) - parts.sum(), 0)])
    figures = f"rms {np.sqrt(np.mean(kept**2)) * 1e6:.2f} µK, bias {kept.mean() * 1e6:+.2f} µK"
    print(f"  {label}: {figures}; by ℓ " + ", ".join(f"{part * 1e6:.1f}" for part in parts))
    return alm


def describe_pulls(label, fit, truth, clean, name="cmb"):
    found = (beamed_skies.pulls(fit, truth, clean, side, name) for side in (1, 4, 16))
    figures = "; ".join(f"{p.mean(dtype=float):+.2f} ± {p.std(dtype=float):.2f}" for p in found)
    print(f"  {label}, (out − in)/σ of 1, 16 and 256 pixels: {figures}")


def response_bins(nside):
    """Seven ranges of ℓ, up to where the output beam falls to 0.1."""
    beam = beamed_skies.gaussian(beamed_skies.output_beam(nside), 2 * nside)
    return np.linspace(2, np.flatnonzero(beam > 0.1)[-1] + 1, 8).astype(int)


def describe_response(label, error, truth, nside):
    """From a_ℓm: the error's part that follows the truth, and what chance alone would give."""
    edges, modes = response_bins(nside), 2 * np.arange(2 * nside + 1) + 1
    pairs = (error, truth), (truth, truth), (error, error)
    cross, signal, noise = (harmonics.cross_spectrum(*pair) for pair in pairs)
    weight = np.add.reduceat(modes * signal / noise, edges)[:-1]
    excess = np.add.reduceat(modes * cross / noise, edges)[:-1] / weight
    figures = (f"{x:+.2%} ± {s:.2%}" for x, s in zip(excess, weight**-0.5, strict=True))
    print(f"  {label}, response less 1, between ℓ = {edges.tolist()}: {', '.join(figures)}")


def compare(maps, multiscale, default, truth, clean, ilc_modes):
    """The three methods against `truth`, which is at the output beam."""
    nside = hp.npix2nside(truth.size)
    print(f"  outside the Galaxy: {clean.mean():.0%} of the sky")
    describe_pulls("multiscale", multiscale, truth, clean)
    describe_pulls("default", default, truth, clean)
    error = describe_error("multiscale", multiscale["cmb"].values - truth, clean)
    describe_response("multiscale", error, clean_alm(truth, clean), nside)
    less = truth + beamed_skies.dipole_of(multiscale["cmb"].values - truth, clean)
    describe_pulls("multiscale, less a dipole", multiscale, less, clean)
    describe_error("default", default["cmb"].values - truth, clean)
    for modes in ilc_modes:
        found = needlet_ilc(maps, multiscale.attrs["settings"]["fwhm"], modes)
        describe_error(f"needlet ILC, {modes} modes a node", found - truth, clean)


def with_beams(work, nside):
    path = work / f"beams{nside}.zarr"
    if not path.exists():
        sky = lildask.simulate(nside, bands=beamed_skies.scaled_bands(nside), beams=True)
        lildask.write(sky, path)
    return path


def run_fit(work, nside, method):
    beam = ["--fwhm", f"{beamed_skies.output_beam(nside)}arcmin"] * (method == "multiscale")
    target = pipeline.fresh(work / f"{method}{nside}.zarr")
    return pipeline.run(
        "lildask", "fit", with_beams(work, nside), "--zarr", target, "--method", method, *beam
    )


def speed(work, nside):
    """For ``python -m benchmarks``: Q and U over intensity, at an eighth of `nside`."""
    costs = []
    for stokes in ("I", "QU"):
        maps = beamed_skies.own_sky(nside // 8, stokes=stokes)[["signal", "variance"]]
        start = time.process_time()
        beamed_skies.multiscale(maps)
        costs.append(time.process_time() - start)
    yield "Q and U over intensity, in CPU time", f"{costs[1] / costs[0]:.1f}"


def own(options):
    """The project's sky. Fits that are in the work folder are used again."""
    work, nside, fits = options.work, options.nside, []
    sky = lildask.open_maps(with_beams(work, nside))
    for method in ("multiscale", "bounded"):
        if not (work / f"{method}{nside}.zarr").exists():
            print(f"  {method}: {run_fit(work, nside, method)}")
        fits.append(lildask.open_fit(work / f"{method}{nside}.zarr"))
    clean = beamed_skies.own_clean(sky).values
    compare(sky, *fits, _at_output_beam(sky["true_cmb"]), clean, ILC_MODES[2:])
    for name in ("dust", "lowfreq", "co"):
        truth = _at_output_beam(sky[f"true_{name}"])
        level = beamed_skies.dipole_of(fits[0][name].values - truth, clean)
        describe_pulls(name, fits[0], truth + level, clean, name)


def _at_output_beam(truth):
    """`skies.at_output_beam`, in a tenth of the time."""
    nside = hp.npix2nside(truth.size)
    more = np.sqrt(beamed_skies.output_beam(nside) ** 2 - truth.attrs["fwhm_arcmin"] ** 2)
    window = beamed_skies.gaussian(more, 9 * nside // 4)
    alm = harmonics.analyse(truth.values[None], len(window) - 1, polar=True)
    return harmonics.synthesise(harmonics.filtered(alm, window), nside)[0]


def pysm(options, ilc_modes=ILC_MODES, **changes):
    nside, beam = SMALL_NSIDE, beamed_skies.output_beam(SMALL_NSIDE)
    maps, cmb, clean = beamed_skies.pysm_sky(options.data, nside, seed=options.seed, **changes)
    maps, truth = maps.compute(), beamed_skies.seen(cmb, beam, nside)
    fit = beamed_skies.multiscale(maps)
    compare(maps, fit, lildask.fit(maps).compute(), truth, clean, ilc_modes)
    describe_pulls("multiscale, in the Galaxy", fit, truth, ~clean)
    alone = np.array([beamed_skies.seen(cmb, b.fwhm, nside) for b in lildask.schema.bands_of(maps)])
    passed = lildask.apply_weights(fit, maps, to=alone)["cmb"].values
    out, true = clean_alm(passed, clean), clean_alm(truth, clean)
    response = harmonics.cross_spectrum(out, true) / harmonics.cross_spectrum(true, true)
    worst = np.abs(response[2 : response_bins(nside)[-1]] - 1).max()
    print(f"  the CMB alone through the weights: the response is off by at most {worst:.2%}")


def broken(options):
    """Dust of two temperatures."""
    pysm(options, ILC_MODES[1:2], broken=True)


def deep(options):
    """An eighth of the noise, so that the model's own errors count for more."""
    pysm(options, ILC_MODES[1:2], noise=1 / 8)


def sources(options):
    """A source of 0.1 K at 143 GHz, about 200 Jy at Planck's own beams."""
    nside = SMALL_NSIDE
    sky, degrees = (
        beamed_skies.own_sky(nside, seed=options.seed),
        beamed_skies.distance(nside, 100, 55),
    )
    bright = sky["signal"] + beamed_skies.radio_source(
        beamed_skies.scaled_bands(nside), degrees, 0.1
    )
    without, found = (
        lildask.fit(maps, method="multiscale")["cmb"].values
        for maps in (sky, sky.assign(signal=bright.astype(np.float32)))
    )
    widths = degrees * 60 / beamed_skies.output_beam(nside)
    for near, far in ((0, 2), (2, 4), (4, 8), (8, 16), (16, 32), (32, 300)):
        change = (found - without)[(widths >= near) & (widths < far)]
        print(f"  {near} to {far} beams away, the CMB moves by {change.std() * 1e6:.2f} µK rms")


def real(options):
    """The three real sets, against the mean of Planck's four CMB maps."""
    for count in real_sky.RUN_FILES:
        fit = beamed_skies.multiscale(real_sky.real_maps(options.data, count), fwhm="1 deg")
        for part in real_sky.PARTS:
            rms = real_sky.distance(options.data, fit["cmb"], part)
            width = real_sky.error_width(options.data, fit["cmb"], fit["cmb_sigma"], part)
            print(f"  {count} channels, {part}: {rms:.2f} µK, width {width:.2f}")


def real_targets(options):
    """Coma in y, and CO beside Planck's map, from the real set of 8 channels."""
    maps = real_sky.real_maps(options.data, 8)
    added = lildask.component("sz", "thermal_sz"), lildask.component("co", "lines")
    model = resolve_model(maps.attrs["model"]).plus(*added)
    fit = beamed_skies.multiscale(maps, model=model, fwhm="1 deg")
    coma = hp.ang2pix(real_sky.NSIDE, 58.08, 87.96, nest=True, lonlat=True)
    y, sigma = fit["sz"].values[coma], fit["sz_sigma"].values[coma]
    print(f"  Coma: y = {y:.2g} ± {sigma:.2g}, or {y / sigma:.1f}σ")
    planck = hp.read_map(options.data / "ancillary" / "pCO_dgsm_128_1deg.fits", nest=True)
    for low, high in ((1, 5), (5, 20), (20, np.inf)):
        ours, theirs = (
            each[(planck >= low) & (planck < high)] for each in (fit["co"].values, planck)
        )
        figures = (
            f"{ours.sum() / theirs.sum():.2f}, correlation {np.corrcoef(ours, theirs)[0, 1]:.2f}"
        )
        print(f"  CO where Planck's has {low} to {high} K km/s: ours over it {figures}")


def y_map(options):
    """Clusters and the CIB on the project's sky, beside an ILC that is blind to the CMB."""
    nside, model = 64, lildask.preset("sz")
    sky, beam = (
        beamed_skies.cluster_sky(nside, nside**2 // 32, seed=options.seed),
        2 * beamed_skies.output_beam(nside),
    )
    truth, clean = beamed_skies.at_beam(sky["true_sz"], beam), beamed_skies.own_clean(sky).values
    groups, settings = (
        beamed_skies.clusters_by_flux(sky, clean),
        {"model": model, "fwhm": f"{beam}arcmin"},
    )

    def error_of(values):
        return values - truth - beamed_skies.dipole_of(values - truth, clean)

    def describe(label, values):
        kept = ", ".join(
            f"{1 + error_of(values)[own].sum() / truth[own].sum():.3f}" for own in groups
        )
        print(f"  {label}: rms {error_of(values)[clean].std() * 1e6:.2f}e-6; clusters keep {kept}")

    for deproject in (["cib", "cib_beta"], ["cib"], ["dust"], None):
        fit = beamed_skies.multiscale(sky, deproject=deproject, **settings)
        describe(f"deprojecting {deproject}", fit["sz"].values)
    level = fit["sz"].values - error_of(fit["sz"].values)
    print(f"  the mean y that is lost: {np.mean((truth - level)[clean]) * 1e6:.2f}e-6")
    describe_pulls("y", fit, level, clean, "sz")
    pulls = ((fit["sz"] - level) / fit["sz_sigma"]).values[np.concatenate(groups)]
    print(f"  at {pulls.size} clusters: {pulls.mean():+.2f} ± {pulls.std():.2f}")
    alone = beamed_skies.seen_alone(sky, model["sz"], sky["true_sz"])
    describe("the clusters alone", lildask.apply_weights(fit, sky, to=alone)["sz"].values)
    spectra = np.column_stack(
        [model[name].response(lildask.schema.bands_of(sky)) for name in ("sz", "cmb")]
    )
    for modes in ILC_MODES:
        describe(
            f"constrained ILC, {modes} modes", needlet_ilc(sky, settings["fwhm"], modes, spectra)
        )


def y_flux(options):
    """What stacked clusters add to y, on skies like that of `y_map`, over what they should.

    Each sky is fitted with its clusters and without, so that its noise cancels in the stack.
    """
    for nside in (64, 128, 256):
        settings = {"model": "sz", "fwhm": f"{2 * beamed_skies.output_beam(nside)}arcmin"}
        sky, bare = (
            beamed_skies.cluster_sky(nside, n, seed=options.seed) for n in (nside**2 // 32, 0)
        )
        fit, without = (beamed_skies.multiscale(own, **settings) for own in (sky, bare))
        truth = beamed_skies.at_beam(sky["true_sz"], fit["sz"].attrs["fwhm_arcmin"])
        clean = beamed_skies.own_clean(sky).values
        errors = fit["sz"].values - truth, (fit["sz"] - without["sz"]).values - truth
        error, lost = (own - beamed_skies.dipole_of(own, clean) for own in errors)
        groups, pulls = beamed_skies.clusters_by_flux(sky, clean), error / fit["sz_sigma"].values
        kept = ", ".join(f"{1 + lost[own].sum() / truth[own].sum():.3f}" for own in groups)
        widths = f"{pulls[clean].std():.2f}, and {pulls[np.concatenate(groups)].std():.2f} at them"
        print(f"  nside {nside}: faint, middling and bright clusters keep {kept}; width {widths}")


def polarized(options, draws=12):
    """LiteBIRD on d1s1: the errors of Q and U with unequal beams, and the false r with none."""
    maps, cmb, mask = beamed_skies.polarized_sky(options.data, options.seed)
    fit = beamed_skies.multiscale(maps, model="dust-sync")
    describe_pulls("Q and U", fit, cmb, mask > 0)
    galaxy, rng = (
        galaxies.d1s1(options.data, beams=0)[0].compute(),
        np.random.default_rng(options.seed),
    )
    skies = (
        galaxy.assign(signal=galaxy["signal"] + galaxies.noise_of(galaxy, rng))
        for _ in range(draws)
    )
    found = [beamed_skies.multiscale(sky, model="dust-sync", fwhm=0)["cmb"].values for sky in skies]
    print("  1000 r = {:.2f} ± {:.2f}".format(*(1000 * own for own in false_r(found, mask))))


def false_r(maps, mask, lmax=128):
    """The likeliest r in the mean of `maps`, whose scatter is the noise, and its upper error."""
    weighted = (hp.reorder(np.array([0 * mask, *(own * mask)]), n2r=True) for own in maps)
    modes = (
        np.array([hp.map2alm(own, lmax, iter=1)[2] for own in weighted]) / np.mean(mask**2) ** 0.5
    )
    noise = sum(map(hp.alm2cl, modes - modes.mean(axis=0)))[2:] / (len(maps) - 1)
    floor = cmb_spectra(lmax)[2, 2:] + noise
    seen = floor + hp.alm2cl(modes.mean(axis=0))[2:] - noise / len(maps)
    ratios = np.linspace(0, 0.05, 5001)
    model = floor + ratios[:, None] * tensor_spectra(lmax)[2, 2:]
    counts = np.mean(mask**2) ** 2 / np.mean(mask**4) * (2 * np.arange(2, lmax + 1) + 1)
    chi2 = (seen / model + np.log(model)) @ counts
    best = ratios[chi2.argmin()]
    return best, ratios[chi2 <= chi2.min() + 1].max() - best


def main():
    every = own, pysm, broken, deep, sources, real, real_targets, y_map, y_flux, polarized
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.multiscale", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"Default: all of {', '.join(parts)}.")
    parser.add_argument("--nside", type=int, default=2048, help="Of the project's own sky.")
    parser.add_argument("--seed", type=int, default=7, help="Of the other skies.")
    parser.add_argument("--work", type=Path, help="Keeps that sky and its fits for reuse.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lildask.LildaskWarning)
    with tempfile.TemporaryDirectory() as scratch:
        options.work = (options.work or Path(scratch)).absolute()
        options.work.mkdir(parents=True, exist_ok=True)
        for name in options.parts or parts:
            print(f"\n{name}", flush=True)
            parts[name](options)


if __name__ == "__main__":
    main()
