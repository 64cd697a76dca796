"""Jobs that `pipeline` times, each in a process: ``python -m benchmarks.jobs NAME PATH...``."""

import gc
import sys
from functools import cache

import dask.array
import numpy as np
import xarray as xr

import lildask
from lildask import schema
from lildask.cli.common import OUTPUT
from lildask.cluster import connect
from lildask.compute import blocks
from lildask.physics.presets import resolve_model

VARIABLES = schema.fit_variables(resolve_model("lil"), select=True)


@cache
def _random_bytes(count):
    return np.random.default_rng(0).integers(256, size=count, dtype=np.uint8)


def _noise_like(signal, variance):
    return (
        _random_bytes(len(VARIABLES) * 4 * signal.shape[-1])
        .view(np.float32)
        .reshape(len(VARIABLES), -1)
    )


def _as_bytes(values):
    return values.view(np.uint8)[: values.size]


def _incompressible(maps):
    arrays = maps["signal"].data, maps["variance"].data
    rows = blocks.per_chunk("noise", _noise_like, *arrays, leading=(len(VARIABLES),))
    variables = {
        name: row.wrap(
            values if row.dtype == "float32" else values.map_blocks(_as_bytes, dtype="uint8")
        )
        for (name, row), values in zip(VARIABLES.items(), rows, strict=True)
    }
    return xr.Dataset(variables, attrs=schema.sky_attrs("fit", schema.nside_of(maps), "galactic"))


def _local_cluster():
    return connect(OUTPUT, scheduler=None, scheduler_file=None, cores=None)


def copy(source, target):
    """Read the maps, and write noise in the shapes of a fit, through lildask's own store code."""
    noise = _incompressible(lildask.open_maps(source))
    with _local_cluster():
        lildask.write(noise, target)


def plain_copy(source, target):
    """The same, as it would be written with xarray alone."""
    noise = _incompressible(xr.open_zarr(source, consolidated=False))
    from zarr.codecs import BloscCodec, Crc32cCodec

    codecs = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle", blocksize=2**18), Crc32cCodec()
    encoding = {name: {"compressors": codecs} for name in noise.data_vars}
    with _local_cluster():
        noise.to_zarr(target, encoding=encoding, consolidated=False)


def fit(source, target):
    with _local_cluster():
        lildask.write(lildask.fit(lildask.open_maps(source)), target)


def fit_on_two_workers(source, target):
    """As on a cluster, where results that leave a worker are sent."""
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local):
        lildask.write(lildask.fit(lildask.open_maps(source)), target)


def report(fit_path, truth_path):
    with _local_cluster():
        lildask.report_html(lildask.open_fit(fit_path), truth=lildask.open_maps(truth_path))


def unfused(job, *paths):
    """Another job, with dask's own optimiser in place of lildask's."""
    with dask.config.set(array_optimize=dask.array.optimize):
        globals()[job](*paths)


if __name__ == "__main__":
    gc.set_threshold(100_000)  # as the command line does
    globals()[sys.argv[1]](*sys.argv[2:])
    gc.freeze()
