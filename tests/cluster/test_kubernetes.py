"""The manifests under a real API server, controllers and operator, in a `restricted` namespace."""

import http.server
import itertools
import re
import signal
import threading
import time
import urllib.parse
from functools import partial
from pathlib import Path

import httpx
import pytest
import xarray as xr
import yaml

import lildask
from tests.cluster.node import ROLE, path_of
from tests.cluster.servers import KEYS
from tests.support import galaxies, processes
from tests.support.skies import assert_same

MANIFESTS = Path(__file__).parents[2] / "deploy" / "kubernetes"
DELETE = "delete --cascade=foreground --ignore-not-found -f -"
FIT = "s3://my-bucket/fit.zarr"
CHUNKS = 12
wait_for = partial(processes.wait_for, seconds=400, pause=1)
_numbers = itertools.count()


def manifest(name, workers=1, **swaps):
    """As it is shipped, but for the number of workers, and `swaps` in its text."""
    text = re.sub(r"replicas: \d+", f"replicas: {workers}", (MANIFESTS / name).read_text())
    text = re.sub(r"maximum: \d+", f"maximum: {workers}", text)
    for old, new in swaps.items():
        assert old in text
        text = text.replace(old, new)
    return text


class Namespace:
    def __init__(self, plane, node):
        self.plane, self.node, self.name = plane, node, f"test-{next(_numbers)}"
        self.kubectl(f"create namespace {self.name}")
        self.kubectl(f"label namespace {self.name} pod-security.kubernetes.io/enforce=restricted")
        wait_for(lambda: self.items("serviceaccounts"))

    def kubectl(self, command, text=None):
        return self.plane.kubectl(f"--namespace {self.name} {command}", text)

    def items(self, kind, group="api/v1"):
        return self.plane.items(f"/{group}/namespaces/{self.name}/{kind}")

    def containers(self, name):
        """Oldest first, with those that have ended."""
        return [
            own
            for own in list(self.node.containers.values())
            if (own.pod["metadata"]["namespace"], own.spec["name"]) == (self.name, name)
        ]

    def alive(self, *names):
        found = (own for name in names for own in self.containers(name))
        return [own for own in found if own.process.poll() is None]

    def finish(self, name="fit"):
        """The log of the last runner, once the job is complete."""

        def outcomes():
            (job,) = self.items("jobs", "apis/batch/v1")
            return {own["type"] for own in job["status"].get("conditions", ())}

        wait_for(lambda: outcomes() & {"Complete", "Failed"})
        assert "Complete" in outcomes()
        return self.containers(name)[-1].log

    def shorten_idle_timeout(self):
        self.kubectl('patch daskcluster lildask-fit --type merge -p {"spec":{"idleTimeout":3}}')

    def has_cluster(self):
        return bool(self.items("deployments", "apis/apps/v1") or self.alive("scheduler", "worker"))

    def evict(self, container):
        body = {"apiVersion": "policy/v1", "kind": "Eviction"}
        body["metadata"] = {"name": container.pod["metadata"]["name"]}
        self.plane.api.post(f"{path_of(container.pod)}/eviction", json=body).raise_for_status()


@pytest.fixture
def space(plane, node, network):
    """A namespace with the Secret. pytest shows its pods' logs if the test fails."""
    made = Namespace(plane, node)
    values = KEYS | {"AWS_ENDPOINT_URL": network.url}
    literals = " ".join(f"--from-literal {name}={value}" for name, value in values.items())
    made.kubectl(f"create secret generic lildask-storage {literals}")
    yield made
    node.held.clear()
    for name in ("fit", "forecast", "scheduler", "worker"):
        for own in made.containers(name):
            print(f"--- {own.pod['metadata']['name']}\n{own.log[-2500:]}")
    made.kubectl("delete jobs,daskclusters --all --cascade=foreground")


@pytest.fixture
def maps(s3, network, sky):
    """The input of job.yaml, and no output."""
    if not s3.exists("my-bucket/maps.zarr"):
        lildask.write(sky, "s3://my-bucket/maps.zarr")
    if s3.exists(FIT):
        s3.rm(FIT, recursive=True)


class Gate:
    """Holds a fit up, by letting it write only one chunk until the gate is opened."""

    def __init__(self):
        self.opened, self.chunks = threading.Event(), []

    def __call__(self, request):
        if chunk := re.match(r"PUT /my-bucket/fit.zarr/(?!channel)\w+/c/(\d+)$", request):
            self.chunks.append(chunk[1])
            if chunk[1] != self.chunks[0]:
                self.opened.wait()

    def close(self):
        self.opened.clear()
        self.chunks.clear()

    def wait_until_reached(self):
        wait_for(lambda: len(set(self.chunks)) > 2)  # of two threads, one has finished a chunk


@pytest.fixture
def gate(space, maps, network):
    network.on_request = gate = Gate()
    yield gate
    gate.opened.set()


def locks(s3):
    return [name for name in s3.ls(FIT) if "lildask-lock" in name]


def test_the_namespace_refuses_a_pod_that_is_not_restricted(space):
    _, job = yaml.safe_load_all(manifest("job.yaml"))
    pod = {"metadata": {"name": "probe"}, "spec": job["spec"]["template"]["spec"]}
    create = partial(space.plane.api.post, f"/api/v1/namespaces/{space.name}/pods?dryRun=All")
    assert create(json=pod).is_success
    del pod["spec"]["containers"][0]["securityContext"]
    assert "violates PodSecurity" in create(json=pod).json()["message"]


def test_a_fit_outlasts_a_late_scheduler_and_a_lost_worker(space, gate, fitted):
    space.node.held.add("scheduler")
    space.kubectl("apply -f -", manifest("job.yaml"))
    wait_for(lambda: any("Waiting up to 900 s" in own.log for own in space.containers("fit")))
    time.sleep(35)
    space.node.held.clear()
    gate.wait_until_reached()
    (runner,), (worker,) = space.containers("fit"), space.containers("worker")
    wait_for(lambda: re.search(rf"Fitting: \d+/{CHUNKS} after 0:", runner.log))

    worker.send(signal.SIGKILL)
    gate.opened.set()
    assert space.finish() == runner.log
    assert worker.starts == 2
    assert "\x1b" not in runner.log
    assert_same(lildask.open_fit(FIT), fitted)
    space.shorten_idle_timeout()
    wait_for(lambda: not space.has_cluster())


def test_an_evicted_runner_frees_its_lock_and_leaves_no_cluster(space, gate, s3, fitted):
    space.kubectl("apply -f -", manifest("job.yaml"))
    gate.wait_until_reached()
    (runner,) = space.containers("fit")
    space.shorten_idle_timeout()
    time.sleep(12)  # two of the operator's looks, at a cluster that is busy
    assert locks(s3)
    assert len(space.alive("scheduler", "worker")) == 2

    space.node.held.add("fit")
    space.evict(runner)
    assert runner.process.wait(60) == 128 + signal.SIGTERM
    assert not locks(s3)
    gate.opened.set()
    wait_for(lambda: not space.has_cluster())

    space.kubectl("apply -f -", manifest("job.yaml"))
    space.node.held.clear()
    assert "chunks were there already" in space.finish()
    assert "failed" not in space.items("jobs", "apis/batch/v1")[0]["status"]
    assert_same(lildask.open_fit(FIT), fitted)


def test_a_job_goes_on_after_a_lost_scheduler_and_after_being_applied_again(space, gate, fitted):
    space.kubectl("apply -f -", manifest("job.yaml"))
    gate.wait_until_reached()
    (runner,), (worker,) = space.containers("fit"), space.containers("worker")
    space.node.held.add("fit")
    space.alive("scheduler")[0].send(signal.SIGKILL)
    assert runner.process.wait(90) == 2
    assert "Lost the scheduler" in runner.log
    gate.opened.set()  # the worker ends only once its tasks have
    wait_for(lambda: worker.starts == 2)
    gate.close()
    space.node.held.clear()
    gate.wait_until_reached()

    assert DELETE.removesuffix("-") in manifest("job.yaml")
    space.kubectl(DELETE, manifest("job.yaml"))
    assert not space.alive("fit", "scheduler", "worker")
    gate.opened.set()
    space.kubectl("apply -f -", manifest("job.yaml"))
    space.finish()
    assert_same(lildask.open_fit(FIT), fitted)


@pytest.fixture
def token_service(plane, node, network):
    """Stands in for AWS: keys for a token that the API server vouches for. Yields who asked."""
    askers = []

    class Exchange(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            form = urllib.parse.parse_qs(
                self.rfile.read(int(self.headers["Content-Length"])).decode()
            )
            review = {"spec": {"token": form["WebIdentityToken"][0]}}
            answer = plane.api.post("/apis/authentication.k8s.io/v1/tokenreviews", json=review)
            askers.append(answer.json()["status"]["user"]["username"])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(
                "<Response><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>{}"
                "</AccessKeyId><SecretAccessKey>{}</SecretAccessKey><SessionToken/><Expiration>"
                "2100-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult>"
                "</Response>".format(*KEYS.values()).encode()
            )

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Exchange) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        node.identity = {"AWS_ENDPOINT_URL_STS": url, "AWS_ENDPOINT_URL": network.url}
        yield askers
        server.shutdown()


def test_a_forecast_with_workload_identity_and_no_secret(space, token_service, network, tmp_path):
    space.kubectl("delete secret lildask-storage")
    space.kubectl(f"annotate serviceaccount default {ROLE}=arn:aws:iam::000000000000:role/made-up")
    galaxy = lildask.simulate(16, stokes="QU", instrument="litebird")
    lildask.write(galaxy, "s3://my-bucket/galaxy.zarr")
    mask = lildask.open_mask(galaxies.beyond(16), ordering="nested")
    lildask.write(mask, "s3://my-bucket/mask.zarr")
    text = manifest("forecast-job.yaml", **{'"1000"': '"2", --noise-simulations, "10"'})
    space.kubectl("apply -f -", text)
    space.finish("forecast")
    assert len(token_service) >= 2
    assert set(token_service) == {f"system:serviceaccount:{space.name}:default"}

    _, *words = space.containers("forecast")[-1].spec["args"]
    words[words.index("--zarr") + 1] = tmp_path / "local.zarr"
    processes.run(*words, environment=KEYS | {"AWS_ENDPOINT_URL": network.url})
    found = lildask.open_forecast("s3://my-bucket/forecast.zarr")
    assert found.sizes["realization"] == 2
    xr.testing.assert_allclose(found, lildask.open_forecast(tmp_path / "local.zarr"), atol=0)


def test_the_lasting_cluster_fits_and_shrinks_and_has_a_dashboard(space, maps, fitted, network):
    cluster, autoscaler = manifest("cluster.yaml", workers=2).split("\n---\n")
    space.kubectl("apply -f -", cluster)
    # An autoscaler that acts before the workers have joined retires none, and never tries again.
    wait_for(lambda: any(c.log.count("Register worker") > 1 for c in space.containers("scheduler")))
    space.kubectl("apply -f -", autoscaler)
    assert "Bokeh" in httpx.get("http://lildask-scheduler:8787/status", timeout=100).text
    wait_for(lambda: len(space.containers("worker")) == 2 and len(space.alive("worker")) == 1)
    arguments = "s3://my-bucket/maps.zarr", "--zarr", FIT, "--scheduler", "lildask-scheduler:8786"
    processes.run("fit", *arguments, environment=KEYS | {"AWS_ENDPOINT_URL": network.url})
    assert_same(lildask.open_fit(FIT), fitted)
