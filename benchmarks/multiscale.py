"""Print the figures of docs/multiscale.md: ``python -m benchmarks.multiscale ../shared/data``."""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np

import lildask
from benchmarks import pipeline
from lildask.separation.multiscale.filtering import AtOnce, Filter
from lildask.separation.multiscale.scales import scales_of
from lildask.sphere import harmonics
from lildask.sphere.needlet_grids import Nodes
from lildask.sphere.sources import Cuts
from tests.support import beamed_skies
from tests.support import skies as plain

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
    """For ``python -m benchmarks``."""
    default = pipeline.median([run_fit(work, nside, "bounded") for _ in range(3)])
    multiscale = run_fit(work, nside, "multiscale")
    yield "the default fit of a sky with Planck's beams", default
    yield "the multiscale fit of it (target: under 10 GB)", multiscale
    yield "their ratio (target: at most 15)", f"{multiscale.seconds / default.seconds:.1f}"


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
        describe_pulls(name, fits[0], _at_output_beam(sky[f"true_{name}"]), clean, name)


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


def real_sky(options):
    data = options.data.absolute()
    text = (data / "real-sky.toml").read_text().replace('file = "', f'file = "{data}/')
    beam = np.radians(np.sqrt(60**2 - 25) / 60)  # SMICA's own is 5′
    smica, high = hp.reorder(hp.smoothing(plain.smica(data), beam), r2n=True), plain.beyond(30, 128)

    def from_smica(maps):
        return plain.rms_from(smica, lildask.fit(maps)["cmb"].values, high) * 1e6

    for method in ("bounded", "multiscale"):
        path = options.work / "real-sky.toml"
        path.write_text(text.replace("nside = 32", f'fwhm = "1 deg"\nmethod = "{method}"'))
        maps = lildask.open_maps(path).compute()
        print(f"  {method}: {from_smica(maps):.2f} µK from SMICA")
    maps["signal"].values -= maps["signal"].values[:, high].mean(axis=1, keepdims=True)
    print(f"  the same, less each channel's mean in that region: {from_smica(maps):.2f} µK")


def main():
    parts = {part.__name__: part for part in (own, pysm, broken, deep, sources, real_sky)}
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
