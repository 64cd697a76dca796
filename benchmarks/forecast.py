"""The figures of docs/validation/b-modes.md: ``python -m benchmarks.forecast DATA [PART...]``.

The timings, `speed`, `workers` and `memory`, are parts of ``python -m benchmarks``.
"""

import sys
import time
from pathlib import Path

import dask
import distributed
import numpy as np

import lildask
from benchmarks.pipeline import fresh, run
from lildask.analysis.leftover import ALARM
from lildask.forecasting import forecast
from lildask.report.forecast import summarise
from tests.support import b_modes, galaxies

INDICES = ("dust_beta", "dust_temperature", "sync_beta")
PATCHES = [(8, 8, 8), (32, 32, 32), (64, 8, 4), (32, 4, 2)]
TIMED = dict(zip(INDICES, (64, 8, 4), strict=True))


def describe(summary):
    bias, error, galaxy, sigma, scatter = 1e3 * np.array(
        [summary.bias, summary.bias_error, summary.foreground_bias, summary.sigma, summary.scatter]
    )
    return (
        f"1000 r: bias {bias:.2f} ± {error:.2f}, of the Galaxy {galaxy:.2f}, σ {sigma:.2f}, "
        f"scatter {scatter:.2f}"
    )


def recovery(data):
    """100 observed skies at each r, whose Galaxy obeys the model."""
    for r in (0.0, 0.01):
        found = b_modes.measured_skies(100, r, nside=8)
        mean, scatter = (1e3 * float(x) for x in (found["r"].mean(), found["r"].std(ddof=1)))
        yield (
            f"r = {r:g}",
            f"1000 r: mean {mean:.2f} ± {scatter / 10:.2f}, scatter {scatter:.2f}, "
            f"σ {1e3 * float(found['r_sigma'].mean()):.2f}; "
            f"covered {int((found['r_upper'] > r).sum())}, "
            f"alarms {int((found['leftover_significance'] > ALARM).sum())}",
        )


def alarms(data):
    """The test in the report of a fit, on clean skies whose channels' noise is each 3% off."""
    galaxy, mask, found = galaxies.obeying(16, beams=0).compute(), galaxies.beyond(16), []
    for seed in range(100):
        levels = np.random.default_rng(seed).choice([0.97, 1.03], (15, 1))
        maps, patches = galaxies.observed(galaxy, seed, noise=levels), ("auto", 2, None)[seed % 3]
        fit = lildask.fit(maps, model="dust-sync", index_nside=patches, mask=mask).compute()
        found.append(b_modes.leftover(fit, maps, mask).significance)
    yield "100 skies", f"{sum(own > ALARM for own in found)} alarms; the most is {max(found):.1f}σ"


def leftover(data):
    """One observed sky of each kind with r = 0, and no beams."""
    for kind, patches in (("d1s1", 8), ("two layers", "auto"), ("d1s1", "auto")):
        galaxy, mask = galaxies.d1s1(data, kind, beams=0)
        sky = galaxies.observed(galaxy.compute(), 0)
        options = {"index_nside": patches, "mask": mask, "noise_simulations": 16}
        # The two share their simulations.
        both = [lildask.measure_r(sky, marginalize=on, **options) for on in (False, True)]
        plain, marginal = dask.compute(*(own.drop_vars("simulations") for own in both))
        figures = [
            f"{1e3 * own['r']:.1f} ± {1e3 * own['r_sigma']:.1f}" for own in (plain, marginal)
        ]
        test = f"{plain['leftover_excess']:.2f}, {plain['leftover_significance']:.1f}σ"
        yield f"{kind}, {patches}", "1000 r: {}, marginalized {}; excess {}".format(*figures, test)


def so_sat(data):
    maps, mask = galaxies.so_sat(data)
    compare = {"plain": {}, "marginalized": {"marginalize": True}}
    options = {"index_nside": 0, "lmin": 30, "lmax": 260, "realizations": 100}
    for found in summarise(forecast(maps, mask=mask, compare=compare, **options)):
        yield found.name, describe(found)
    (path,) = (data / "so-sat").glob("milca_results*.csv")
    for name, values in zip(
        compare, 1e3 * np.loadtxt(path, delimiter=",", skiprows=1).T[1:], strict=True
    ):
        yield (
            f"CleanCMB.jl, {name}",
            f"1000 r: bias {values.mean():.2f}, scatter {values.std():.2f}",
        )


def litebird(data):
    maps, mask = galaxies.d1s1(data)
    compare = {str(p): {"index_nside": dict(zip(INDICES, p, strict=True))} for p in PATCHES}
    compare["auto"] = {"index_nside": "auto"}
    for found in summarise(forecast(maps, mask=mask, compare=compare, realizations=30)):
        yield found.name, describe(found)


def _timed(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def _litebird_sky():
    return galaxies.obeying(64, tilt=0.05).compute(), galaxies.beyond(64, 20, 35)


def speed(work, nside):
    """On one thread. The fits are those of the same patches and mask, by `lildask.fit`."""
    (maps, mask), rng = _litebird_sky(), np.random.default_rng(0)
    options = {"model": "dust-sync", "index_nside": TIMED, "mask": mask}

    def one_fit():
        noise = np.sqrt(maps["variance"]) * rng.standard_normal(maps["signal"].shape, "f4")
        sky = maps.assign(signal=maps["signal"] + noise)
        return _timed(lambda: lildask.fit(sky, **options).compute())

    with dask.config.set(scheduler="sync"):
        _warm_up()
        fits = [one_fit() for _ in range(6)][1:]
        whole = _timed(lambda: forecast(maps, realizations=100, **options).compute())
        sky = galaxies.observed(maps, 0)
        measured = _timed(lambda: lildask.measure_r(sky, **options).compute())
        fit = np.mean(fits + [one_fit() for _ in range(5)])
    yield "100 LiteBIRD realizations at nside 64, with 40 noise simulations", f"{whole:.1f} s"
    yield "one fit of such a sky, the mean of 10", f"{fit:.3f} s"
    yield "the forecast over its 100 fits", f"{whole / (100 * fit):.2f}"
    yield "measure_r over the fits of its 40 simulations", f"{measured / (40 * fit):.2f}"


def _warm_up():
    patches = dict(zip(INDICES, (8, 2, 1), strict=True))
    small = forecast(galaxies.obeying(8), index_nside=patches, realizations=1, noise_simulations=10)
    small.compute(scheduler="sync")


def workers(work, nside):
    """Worker processes of one thread, after each has loaded the solver."""
    (maps, mask), times = _litebird_sky(), {}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        client.run(_warm_up)
        for count in (2, 1):
            cluster.scale(count)
            while len(client.nthreads()) != count:
                time.sleep(0.1)
            planned = forecast(maps, mask=mask, realizations=100, index_nside=TIMED)
            times[count] = _timed(planned.compute)
            while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
                time.sleep(0.1)  # or the next run would find these results
            yield f"those 100 realizations on {count} of 2 workers", f"{times[count]:.1f} s"
    yield "two workers against one", f"{times[1] / times[2]:.2f}"


def memory(work, nside):
    """The whole command, on skies small enough for what each realization leaves to show."""
    for count in (100, 1000):
        options = "--nside", 16, "--index-nside", 2, "--realizations", count
        cost = run("lildask", "forecast", *options, "--zarr", fresh(work / "forecast.zarr"))
        yield f"lildask forecast, {count} realizations at nside 16", cost


PARTS = {"recovery": recovery, "alarms": alarms, "leftover": leftover}
PARTS |= {"so-sat": so_sat, "litebird": litebird}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    for part in sys.argv[2:] or PARTS:
        for label, figure in PARTS[part](Path(sys.argv[1])):
            print(f"{part}, {label}: {figure}", flush=True)
