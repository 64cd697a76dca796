import re
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

import lildask
from tests.support import processes
from tests.support.skies import assert_same

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFESTS = {
    document["kind"]: document
    for name in ("cluster.yaml", "job.yaml")
    for document in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
}
CLUSTERS = {
    "DaskCluster": MANIFESTS["DaskCluster"]["spec"],
    "DaskJob": MANIFESTS["DaskJob"]["spec"]["cluster"]["spec"],
}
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


def test_a_misspelt_key_is_caught():
    text = yaml.safe_dump(MANIFESTS["DaskJob"]).replace("readinessProbe", "readynessProbe")
    with pytest.raises(jsonschema.ValidationError, match="readynessProbe"):
        validate(yaml.safe_load(text))


def test_nothing_is_exposed_and_the_image_is_this_version():
    for kind, cluster in CLUSTERS.items():
        service = cluster["scheduler"]["service"]
        assert service["type"] == "ClusterIP"
        assert service["selector"]["dask.org/cluster-name"] == MANIFESTS[kind]["metadata"]["name"]
    published = [port for service in COMPOSE.values() for port in service.get("ports", ())]
    assert published == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]
    assert ":?" in COMPOSE["jupyter"]["environment"]["JUPYTER_TOKEN"]
    assert set(re.findall(r"lildask:(\d[\w.]*)", yaml.safe_dump(MANIFESTS))) == {
        lildask.__version__
    }


@pytest.mark.parametrize(
    "path", sorted((DEPLOY / "kubernetes").glob("*.yaml")), ids=lambda p: p.name
)
def test_manifests_are_valid_and_a_failed_job_ends_its_cluster(path):
    """The operator waits for the pod's phase to be Failed, which one that restarts never has."""
    for document in yaml.safe_load_all(path.read_text()):
        validate(document)
        if document["kind"] == "DaskJob":
            pod = document["spec"]["job"]["spec"]
            assert pod["restartPolicy"] == "Never"
            assert pod["activeDeadlineSeconds"] > 0


def containers_command(part):
    return part["spec"]["containers"][0]["args"]


@pytest.mark.parametrize("source", [*CLUSTERS, "compose"])
def test_the_containers_commands_give_a_finished_fit(source, sky, fitted, tmp_path):
    lildask.write(sky, tmp_path / "maps.zarr")
    port = str(processes.free_port())
    swaps = {"0.0.0.0": "127.0.0.1", "//scheduler": "//127.0.0.1", "8786": port, "8787": "0"}
    swaps |= {"$(DASK_WORKER_NAME)": "one", "s3://my-bucket": str(tmp_path)}

    def local(arguments):
        for old, new in swaps.items():
            arguments = [argument.replace(old, new) for argument in arguments]
        return arguments

    scheduler, worker = (
        local(
            COMPOSE[name]["command"]
            if source == "compose"
            else containers_command(CLUSTERS[source][name])
        )
        for name in ("scheduler", "worker")
    )
    worker += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    program, *job = local(containers_command(MANIFESTS["DaskJob"]["spec"]["job"]))
    environment = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    with ExitStack() as stack:
        stack.enter_context(processes.started(scheduler, tmp_path / "scheduler.log"))
        nanny = stack.enter_context(processes.started(worker, tmp_path / "worker.log", environment))
        stack.callback(lambda: (nanny.terminate(), nanny.wait(60)))  # so that it ends its worker
        assert program == "lildask"
        processes.run(*job, environment=environment)
    assert_same(lildask.open_fit(tmp_path / "fit.zarr"), fitted)
