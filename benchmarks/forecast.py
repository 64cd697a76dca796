"""The figures of docs/forecast.md: ``python -m benchmarks.forecast ../shared/data [PART...]``.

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
from lildask.forecasting import forecast
from lildask.report.forecast import summarise
from tests.support import galaxies

INDICES = ("dust_beta", "dust_temperature", "sync_beta")
PATCHES = [(8, 8, 8), (32, 32, 32), (64, 8, 4), (64, 4, 2), (64, 0, 2), (32, 4, 2)]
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
    """LiteBIRD, on a Galaxy that obeys the model."""
    maps, mask = galaxies.obeying(32, beams=2), galaxies.beyond(32, 15, 35)
    for r in (0.0, 0.01):
        (found,) = summarise(forecast(maps, index_nside=0, mask=mask, r=r, realizations=200))
        pull = found.bias / found.scatter * np.sqrt(found.count)
        yield f"r = {r:g}", f"{describe(found)}; {pull:+.1f} standard errors"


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
    """The patches are chosen on one seed, and scored on another."""
    maps, mask = galaxies.d1s1(data)
    compare = {str(p): {"index_nside": dict(zip(INDICES, p, strict=True))} for p in PATCHES}
    trials = summarise(
        forecast(maps, mask=mask, compare=compare, seed=1, realizations=1, noise_simulations=12)
    )
    yield "chosen on seed 1", min(trials, key=lambda found: found.total_error).name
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
        fit = np.mean(fits + [one_fit() for _ in range(5)])
    yield "100 LiteBIRD realizations at nside 64, with 40 noise simulations", f"{whole:.1f} s"
    yield "one fit of such a sky, the mean of 10", f"{fit:.3f} s"
    yield "the forecast over its 100 fits (target: 2)", f"{whole / (100 * fit):.2f}"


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
    yield "two workers against one (target: 1.8)", f"{times[1] / times[2]:.2f}"


def memory(work, nside):
    """The whole command, on skies small enough for what each realization leaves to show."""
    for count in (100, 1000):
        options = "--nside", 16, "--index-nside", 2, "--realizations", count
        cost = run("lildask", "forecast", *options, "--zarr", fresh(work / "forecast.zarr"))
        yield f"lildask forecast, {count} realizations at nside 16", cost


PARTS = {"recovery": recovery, "so-sat": so_sat, "litebird": litebird}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(f"{__doc__}\nThe parts are {', '.join(PARTS)}.")
    for part in sys.argv[2:] or PARTS:
        for label, figure in PARTS[part](Path(sys.argv[1])):
            print(f"{part}, {label}: {figure}", flush=True)
