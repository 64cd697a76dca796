"""The figures of docs/patches.md, and the speed and memory of shared indices."""

import statistics
import time
from functools import cache, partial
from pathlib import Path

import distributed
import healpy as hp
import numpy as np

import lildask
from benchmarks.pipeline import fresh, run, simulated
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.physics.instruments import band_noise, instrument_bands
from lildask.physics.presets import resolve_model
from tests.support import processes, spectra

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODEL, INDICES = "dust-sync", ("dust_beta", "dust_temperature", "sync_beta")
CHOICES = [(64, 64, 64), (32, 32, 32), (8, 8, 8), (64, 4, 2), (64, 8, 4), (64, 0, 0)]
LEAST_ELLS = 2, 10
MASK = "masks/mask_fsky0.6_nside64_aposcale10.fits"
BANDS, NSIDE, LMAX = instrument_bands("litebird"), 64, 128


def read(name):
    return hp.read_map(DATA / name, nest=True, dtype=float)


@cache
def galaxy():
    """PySM's d1 and s1 in Q and U through LiteBIRD's bands, in K_CMB."""
    dust, sync = (resolve_model(MODEL)[name] for name in ("dust", "sync"))
    beta, temperature = read("pysm-d1s1/dust_beta.fits"), read("pysm-d1s1/dust_temp.fits")
    slope = read("pysm-d1s1/synch_beta.fits")
    laws = {
        "dust": dust.response(BANDS, beta=beta, temperature=temperature),
        "synch": sync.response(BANDS, beta=slope) * (sync.law.reference / 23) ** slope,
    }
    assert dust.law.reference == 353
    return 1e-6 * np.array(
        [sum(law * read(f"pysm-d1s1/{k}_{x}_new.fits") for k, law in laws.items()) for x in "qu"]
    )


def noise_sigma(nside=NSIDE):
    return np.array([band_noise(band.name).sigma(nside, True) for band in BANDS])


def as_maps(signal):
    variance = np.broadcast_to(noise_sigma()[:, None] ** 2, signal.shape)
    return lildask.from_arrays(signal, variance, bands=BANDS, unit="K_CMB", ordering="nested")


def noisy_galaxy(seed, finer=1):
    """With `finer`, each pixel is cut into that many, of the same noise."""
    signal = galaxy().repeat(finer, axis=-1)
    rng = np.random.default_rng(seed)
    return as_maps(signal + noise_sigma()[:, None] * rng.standard_normal(signal.shape)).compute()


def false_r(layouts, draws=20):
    """The r that the CMB map shows with r = 0, and its error, from each of `LEAST_ELLS` up.

    A CMB passes the fit whole, so none is put in. The mean of the maps over the noise draws is
    the foreground residual, and their scatter is the noise. r is the least-squares amplitude of
    the tensor spectrum in the residual's BB, with the variance of lensing plus noise.
    """
    mask = read(MASK)
    settings = {"model": MODEL, "index_nside": layouts, "mask": mask}
    modes = []
    for seed in range(draws):
        cmb = np.nan_to_num(lildask.fit(noisy_galaxy(seed), **settings)["cmb"].values)
        weighted = hp.reorder(np.array([0 * mask, *(cmb * mask)]), n2r=True)
        modes.append(hp.map2alm(weighted, lmax=LMAX, iter=1)[2] / np.sqrt(np.mean(mask**2)))
    mean = np.mean(modes, axis=0)
    noise = sum(hp.alm2cl(own - mean) for own in modes)[2:] / (draws - 1)
    residual = hp.alm2cl(mean)[2:] - noise / draws
    tensors, lensing = tensor_spectra(LMAX)[2, 2:], cmb_spectra(LMAX)[2, 2:]
    sky_share = np.mean(mask**2) ** 2 / np.mean(mask**4)
    weight = sky_share * (np.arange(2, LMAX + 1) + 0.5) * tensors / (lensing + noise) ** 2
    weights = (weight * (np.arange(2, LMAX + 1) >= least) for least in LEAST_ELLS)
    return [(own @ residual / (own @ tensors), (own @ tensors) ** -0.5) for own in weights]


def residuals(work, nside):
    """Needs ../shared/data."""
    if not DATA.is_dir():
        return
    for nsides in CHOICES:
        found = false_r(dict(zip(INDICES, nsides, strict=True)))
        figures = ", ".join(f"{1000 * r:.2f} ± {1000 * sigma:.2f}" for r, sigma in found)
        yield f"1000 r from ℓ = 2 and from 10, with nsides {nsides}", figures


def errors(work, nside):
    """Each of the sky's 12 base pixels has its own brightness, and obeys the model."""
    levels = np.array([0, 0.5, 1, 2, 3, 5, 10, 30, 100, 300, 1e3, 1e4])
    instrument, true = spectra.INSTRUMENTS["LiteBIRD"], {"beta": 1.6, "temperature": 19.6}
    laws = [
        instrument.in_sigmas(spectra.power_law, beta=-3.0),
        instrument.in_sigmas(spectra.modified_blackbody, **true),
    ]
    emissions = [law * levels.repeat(64**2) for law in laws]
    yield (
        "each foreground's S/N in a pixel, in all bands together",
        " ".join(f"{x:g}" for x in levels),
    )
    for stokes in ("I", "QU"):
        maps, _ = instrument.observe(np.random.default_rng(0), emissions, stokes == "QU")
        for side in (2, 8):
            fit = lildask.fit(maps, model=MODEL, index_nside=64 // side).compute()
            for name, truth in (("cmb", 0), ("dust_beta", 1.6), ("sync_beta", -3)):
                pulls = ((fit[name] - truth) / fit[f"{name}_sigma"]).values.reshape(-1, 12, 64**2)
                widths = " ".join(f"{x:.2f}" for x in np.sqrt(np.mean(pulls**2, axis=(0, 2))))
                yield f"rms (out − in)/σ of {name}, {stokes}, {side**2} pixels a patch", widths


def cpu_time(maps, **settings):
    start = time.process_time()
    lildask.fit(maps, **settings).compute(scheduler="sync")
    return time.process_time() - start


def median_times(timers, rounds=5):
    """The timers take turns, after a round to warm up."""
    results = [[timer() for timer in timers] for _ in range(rounds + 1)][1:]
    return [statistics.median(times) for times in zip(*results, strict=True)]


def speed(work, nside):
    planck = lildask.simulate(256, seed=1)[["signal", "variance"]].compute()
    alone, shared = median_times([partial(cpu_time, planck, index_nside=n) for n in (None, 32)])
    yield "64 pixels a patch, over lone pixels (nside 256; target 3)", f"{shared / alone:.2f}"
    if not DATA.is_dir():
        return
    labels = hp.reorder(np.load(next((DATA / "labels").glob("*.npy"))), r2n=True)
    choices = {
        "free in each pixel": {},
        "nsides (64, 8, 4)": {"dust_temperature": 8, "sync_beta": 4},
        "nsides (64, 0, 0)": {"dust_temperature": 0, "sync_beta": 0},
        "(64, a label map, 4)": {"dust_temperature": labels, "sync_beta": 4},
    }
    small, large = noisy_galaxy(0), noisy_galaxy(0, finer=16)
    keep = read(MASK) > 0
    timers = [
        partial(cpu_time, small, model=MODEL, index_nside=own, mask=keep)
        for own in choices.values()
    ]
    times = dict(zip(choices, median_times(timers), strict=True))
    for name, seconds in times.items():
        ratio = seconds / times["free in each pixel"]
        yield (
            f"LiteBIRD at nside 64, 60% mask, {name}",
            f"{seconds:.3f} CPU s, {ratio:.2f} times the first",
        )
    layouts = {"dust_temperature": 32, "sync_beta": 16}
    timer = partial(cpu_time, large, model=MODEL, index_nside=layouts, mask=keep.repeat(16))
    (seconds,) = median_times([timer], 1)
    ratio = seconds / times["nsides (64, 8, 4)"]
    yield "16 times the pixels and patches (target 20)", f"{ratio:.1f} times as long"


def whole_sky(work, nside):
    """From store to store. The other index stays free in each pixel."""
    arguments = "fit", simulated(work, nside), "--index-nside", "dust_beta=0"
    cost = run("lildask", *arguments, "--zarr", fresh(work / "whole.zarr"))
    yield f"a whole-sky dust index at nside {nside} (target 2 GB)", str(cost)


def killed_worker(work, nside):
    """On a scheduler with two workers. One is killed amid the first round, and is replaced."""

    def has_summed(dask_scheduler):
        tasks = dask_scheduler.tasks.values()
        return sum(t.state == "memory" and "sum-patches" in str(t.key) for t in tasks) >= 2

    path = fresh(work / "killed.zarr")
    arguments = "fit", simulated(work, nside), "--index-nside", 0, "--zarr", path
    with (
        processes.scheduler(work) as (_, address),
        processes.worker(address, work / "first.log") as first,
        processes.worker(address, work / "second.log"),
        distributed.Client(address, set_as_default=False) as client,
    ):
        command = processes.command(*arguments, "--scheduler", address)
        with processes.started(command, work / "killed.log") as fitting:
            while not client.run_on_scheduler(has_summed):
                assert fitting.poll() is None, (work / "killed.log").read_text()
                time.sleep(0.5)
            first.kill()
            with processes.worker(address, work / "third.log"):
                assert fitting.wait() == 0, (work / "killed.log").read_text()
    summary = [line for line in (work / "killed.log").read_text().splitlines() if "Fitted" in line]
    yield "both indices over the whole sky, and a killed worker", summary[0]
