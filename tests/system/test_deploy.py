"""The files in deploy/, without a cluster. tests/cluster applies the manifests for real."""

from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

import lildask
from tests.support import galaxies, processes
from tests.support.skies import assert_same

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = {
    path.name: {document["kind"]: document for document in yaml.safe_load_all(path.read_text())}
    for path in sorted((DEPLOY / "kubernetes").glob("*.yaml"))
}
JOBS = "job.yaml", "forecast-job.yaml"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def strict(schema):
    """The operator's schemas let misspelt keys pass."""
    if isinstance(schema, dict):
        closed = (
            {"additionalProperties": False} if isinstance(schema.get("properties"), dict) else {}
        )
        return closed | {key: strict(value) for key, value in schema.items()}
    return schema


def validate(document):
    folder = (
        Path(find_spec("dask_kubernetes").origin).parent
        / "operator/deployment/helm/dask-kubernetes-operator/crds"
    )
    crd = yaml.safe_load((folder / f"{document['kind'].lower()}.yaml").read_text())["spec"]
    (version,) = crd["versions"]
    assert document["apiVersion"] == f"{crd['group']}/{version['name']}"
    body = {
        key: value
        for key, value in document.items()
        if key not in ("apiVersion", "kind", "metadata")
    }
    jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"])).validate(body)


def container(pod):
    (only,) = pod["containers"]
    return only


def pods(name):
    cluster = MANIFESTS[name]["DaskCluster"]["spec"]
    found = {part: cluster[part]["spec"] for part in ("scheduler", "worker")}
    if name in JOBS:
        found["runner"] = MANIFESTS[name]["Job"]["spec"]["template"]["spec"]
    return found


def test_a_misspelt_key_is_caught():
    text = yaml.safe_dump(MANIFESTS["job.yaml"]["DaskCluster"])
    with pytest.raises(jsonschema.ValidationError, match="readynessProbe"):
        validate(yaml.safe_load(text.replace("readinessProbe", "readynessProbe")))


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_is_valid_and_restricted_and_exposes_nothing(name):
    for kind, document in MANIFESTS[name].items():
        if kind != "Job":
            validate(document)
    cluster = MANIFESTS[name]["DaskCluster"]
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == cluster["metadata"]["name"]
    for pod in pods(name).values():
        own = container(pod)
        assert own["image"] == f"lildask:{lildask.__version__}"
        assert all(source["secretRef"]["optional"] for source in own.get("envFrom", ()))
        assert pod["securityContext"] | own["securityContext"] == {
            "runAsNonRoot": True,
            "seccompProfile": {"type": "RuntimeDefault"},
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }


@pytest.mark.parametrize("name", JOBS)
def test_a_job_resumes_on_its_own_cluster_which_ends_when_idle(name):
    cluster, runner = MANIFESTS[name]["DaskCluster"], container(pods(name)["runner"])
    address = {entry["name"]: entry["value"] for entry in runner["env"]}["DASK_SCHEDULER_ADDRESS"]
    assert address == f"tcp://{cluster['metadata']['name']}-scheduler:8786"
    assert cluster["spec"]["idleTimeout"] > 0
    assert "--resume" in runner["args"]


def test_compose_publishes_only_on_loopback():
    published = [port for service in COMPOSE.values() for port in service.get("ports", ())]
    assert published == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]
    assert ":?" in COMPOSE["jupyter"]["environment"]["JUPYTER_TOKEN"]


def test_the_manifests_share_one_scheduler_and_worker():
    """So that running one manifest's commands tests them all."""
    for part in ("scheduler", "worker"):
        assert all(pods(name)[part] == pods("cluster.yaml")[part] for name in JOBS)


@contextmanager
def containers(scheduler, worker, folder):
    """Runs those two commands. Yields a function that runs a job's on them, `folder` its bucket."""
    port = str(processes.free_port())
    swaps = {"0.0.0.0": "127.0.0.1", "//scheduler": "//127.0.0.1", "8787": "0", "8786": port}
    swaps |= {"$(DASK_WORKER_NAME)": "one", "s3://my-bucket": str(folder)}
    environment = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}

    def local(arguments):
        for old, new in swaps.items():
            arguments = [argument.replace(old, new) for argument in arguments]
        return arguments

    def run(name, *more):
        program, *words = local(container(pods(name)["runner"])["args"])
        assert program == "lildask"
        processes.run(*words, *more, environment=environment)

    worker = [*local(worker), "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with (
        processes.started(local(scheduler), folder / "scheduler.log"),
        processes.started(worker, folder / "worker.log", environment) as started,
    ):
        try:
            yield run
        finally:
            started.terminate()  # so that a nanny ends its worker
            started.wait(60)


def test_the_commands_of_compose_give_a_fit(sky, fitted, tmp_path):
    lildask.write(sky, tmp_path / "maps.zarr")
    with containers(COMPOSE["scheduler"]["command"], COMPOSE["worker"]["command"], tmp_path) as run:
        run("job.yaml")
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), fitted)


def test_the_commands_of_the_manifests_give_a_fit_and_a_forecast(sky, fitted, tmp_path):
    lildask.write(sky, tmp_path / "maps.zarr")
    lildask.write(
        lildask.simulate(16, stokes="QU", instrument="litebird"), tmp_path / "galaxy.zarr"
    )
    lildask.write(lildask.open_mask(galaxies.beyond(16), ordering="nested"), tmp_path / "mask.zarr")
    commands = (container(pod)["args"] for pod in pods("cluster.yaml").values())
    with containers(*commands, tmp_path) as run:
        run("job.yaml")
        run("forecast-job.yaml", "--realizations", 2, "--noise-simulations", 10)
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), fitted)
    assert lildask.open_forecast(tmp_path / "forecast.zarr")["r"].count() == 2
