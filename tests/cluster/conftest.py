import os

import fsspec
import psutil
import pytest

from tests.cluster import servers
from tests.cluster.node import Node
from tests.cluster.relay import Relay


@pytest.fixture(scope="session", autouse=True)
def isolated():
    if not os.environ.get("LILDASK_ISOLATED"):
        pytest.skip("these tests need the namespaces that `make test-cluster` gives them")
    assert [name for name, state in psutil.net_if_stats().items() if state.isup] == ["lo"]


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """SeaweedFS as an fsspec file system, with the buckets `my-bucket` and `public`."""
    with servers.seaweedfs(tmp_path_factory.mktemp("s3")):
        key, secret = servers.KEYS.values()
        endpoint = "http://{}:{}".format(*servers.S3)
        files = fsspec.filesystem(
            "s3", key=key, secret=secret, endpoint_url=endpoint, use_listings_cache=False
        )
        for bucket in ("my-bucket", "public"):
            files.mkdir(bucket)
        yield files


@pytest.fixture(scope="session")
def _relay(s3):
    relay = Relay(("127.0.0.1", 0), servers.S3)
    relay.url = "http://{}:{}".format(*relay.server_address)
    yield relay
    relay.close()


@pytest.fixture
def network(_relay, monkeypatch):
    """What lies between lildask and the bucket. This process has the keys, and goes through it."""
    for name, value in (servers.KEYS | {"AWS_ENDPOINT_URL": _relay.url}).items():
        monkeypatch.setenv(name, value)
    yield _relay
    _relay.on_request = None


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with servers.control_plane(tmp_path_factory.mktemp("plane")) as started:
        yield started


@pytest.fixture(scope="module")
def node(plane, tmp_path_factory):
    started = Node(plane, tmp_path_factory.mktemp("node"))
    started.start()
    yield started
    started.done.set()
    started.join()
