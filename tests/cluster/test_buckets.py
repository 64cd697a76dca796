"""Stores and FITS files on SeaweedFS, a real S3 server."""

import time

import dask
import pytest
from astropy.io import fits

import lildask
from lildask import LildaskError
from lildask.store import locks, root
from lildask.store.location import Location
from tests.cluster.servers import KEYS
from tests.support import processes
from tests.support.skies import assert_same

#: A round trip takes 50 ms. All clocks run slower, so that a busy machine adds none.
SLOWER = 8
DELAY = 0.05 * SLOWER


@pytest.fixture(scope="module")
def large():
    """Maps at nside 128, and their fit."""
    maps = lildask.simulate(128, seed=2)[["signal", "variance"]].compute()
    return maps, lildask.fit(maps).compute()


@pytest.fixture(scope="module")
def archive(large, s3, tmp_path_factory):
    """A folder of NESTED files, which is also `s3://public/planck`."""
    folder = tmp_path_factory.mktemp("planck")
    for path in lildask.export(large[0], folder):
        assert fits.getval(path, "ORDERING", 1) == "NESTED"
        s3.put_file(str(path), f"public/planck/{path.name}")
    return folder


def round_trips(starts):
    """The delays that were waited for one after another."""
    count, free = 0, 0.0
    for start in sorted(starts):
        if start >= free:
            count, free = count + 1, start + DELAY
    return count


def test_a_fit_takes_few_round_trips_and_its_resume_few_requests(network, large, monkeypatch):
    monkeypatch.setattr(root, "LEASE", root.LEASE * SLOWER)
    monkeypatch.setattr(locks, "HEARTBEAT", locks.HEARTBEAT * SLOWER)
    source, target, starts = "s3://my-bucket/large.zarr", "s3://my-bucket/large-fit.zarr", []
    lildask.write(large[0], source)
    network.on_request = lambda _: (starts.append(time.monotonic()), time.sleep(DELAY))
    with dask.config.set(scheduler="synchronous"):
        lildask.write(lildask.fit(lildask.open_maps(source)), target)
    trips, requests = round_trips(starts), []
    network.on_request = requests.append
    environment = KEYS | {"AWS_ENDPOINT_URL": network.url}
    processes.run("fit", source, "--zarr", target, "--resume", environment=environment)
    print(f"The fit: {trips} round trips. Its resume: {len(requests)} requests.")
    assert 12 < trips <= 120
    assert 0 < len(requests) < 60
    assert_same(lildask.open_fit(target), large[1])


@pytest.mark.parametrize("way", ["s3", "http"])
def test_a_fit_of_remote_fits_files_equals_the_local_one(way, network, archive):
    urls = [f"{network.url}/public/planck/{path.name}" for path in sorted(archive.iterdir())]
    network.received.clear()
    remote = lildask.fit(lildask.open_maps(urls if way == "http" else "s3://public/planck"))
    remote, read = remote.compute(), sum(network.received)
    headers = [fits.getheader(path, 1) for path in archive.iterdir()]
    tables = sum(header["NAXIS1"] * header["NAXIS2"] for header in headers)
    print(f"By {way}, {read / tables:.2f} times the tables' bytes were read.")
    assert tables <= read <= 1.5 * tables
    assert_same(remote, lildask.fit(lildask.open_maps(archive)))


def test_each_mistake_has_its_own_message(network, archive):
    for url, message in {
        "s3://no-such-bucket/fit.zarr": "The bucket 'no-such-bucket' .* does not exist",
        "s3://my-bucket/fti.zarr": "fti.zarr does not exist",
        f"s3://public/planck/{min(archive.iterdir()).name}": "is a FITS file",
    }.items():
        with pytest.raises(LildaskError, match=message):
            lildask.open_fit(url)
    wrong = {"key": KEYS["AWS_ACCESS_KEY_ID"], "secret": "mistyped"}
    with pytest.raises(LildaskError, match="credentials are wrong"):
        lildask.open_fit("s3://my-bucket/fit.zarr", storage_options=wrong)


def test_only_a_public_bucket_opens_without_keys(network, fitted):
    lildask.write(fitted, "s3://public/fit.zarr")
    keyless = dict.fromkeys(KEYS, "") | {"AWS_ENDPOINT_URL": network.url}
    assert "nside" in processes.run("info", "s3://public/fit.zarr", environment=keyless)
    refusal = processes.run("info", "s3://my-bucket/fit.zarr", status=2, environment=keyless)
    assert "No credentials were used" in refusal


def test_the_servers_conditional_write_admits_one_writer(network):
    place = Location.of("s3://my-bucket/locked.zarr")
    assert [place.create("first", content) for content in (b"one", b"two")] == [True, False]
    with locks.locked(place), pytest.raises(LildaskError, match="Another run"):
        locks.locked(place).__enter__()
