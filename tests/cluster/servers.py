"""The real programs: etcd, the API server, the controllers, the dask operator and SeaweedFS."""

import json
import os
import re
import ssl
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import httpx
import yaml

from tests.support.processes import wait_for

API = "https://127.0.0.1:6443"
S3 = "127.0.0.1", 8333
KEYS = {"AWS_ACCESS_KEY_ID": "made-up-key", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}
CHART = (
    Path(find_spec("dask_kubernetes").origin).parent
    / "operator/deployment/helm/dask-kubernetes-operator"
)
CONTROLLERS = "deployment,replicaset,job,garbagecollector,serviceaccount,namespace"


@contextmanager
def running(command, folder, **environment):
    """In `folder`, which gets its log."""
    words = command.split()
    with (folder / f"{Path(words[0]).name}.log").open("w") as log:
        variables = os.environ | {"HOME": str(folder)} | environment
        process = subprocess.Popen(words, stdout=log, stderr=log, cwd=folder, env=variables)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def answers(get, url):
    with suppress(httpx.TransportError):
        return get(url).is_success
    return False


@contextmanager
def seaweedfs(folder):
    """An S3 server, on which `KEYS` may do anything, and anybody may read the bucket `public`."""
    key, secret = KEYS.values()
    credentials = [{"accessKey": key, "secretKey": secret}]
    identities = [
        {"name": "user", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"]},
        {"name": "anonymous", "actions": ["Read:public", "List:public"]},
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    with running(
        "weed server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false "
        "-master.volumeSizeLimitMB=256 -volume.max=200 -filer -filer.localSocket=filer.sock "
        "-s3 -s3.config=s3.json -s3.port.iceberg=0 -s3.localSocket=s3.sock",
        folder,
    ):
        with httpx.Client() as client:
            wait_for(lambda: answers(client.get, "http://{}:{}/healthz".format(*S3)), pause=0.3)
        yield


class ControlPlane:
    """The API as its administrator sees it."""

    def __init__(self, folder):
        self.folder = folder
        trust = ssl.create_default_context(cafile=folder / "tls.crt")
        headers = {"Authorization": "Bearer made-up-admin"}
        self.api = httpx.Client(base_url=API, verify=trust, headers=headers, timeout=60)

    def kubeconfig(self, user):
        cluster = {"server": API, "certificate-authority": str(self.folder / "tls.crt")}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": user, "user": {"token": f"made-up-{user}"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
            "current-context": "test",
        }
        path = self.folder / f"{user}.yaml"
        path.write_text(yaml.safe_dump(config))
        return str(path)

    def kubectl(self, command, text=None):
        """What it prints. `text` is what `-f -` reads."""
        options = "--kubeconfig", self.folder / "admin.yaml", "--cache-dir", self.folder / "cache"
        done = subprocess.run(
            ["kubectl", *options, *command.split()],
            input=text,
            text=True,
            capture_output=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def items(self, path):
        return self.api.get(path).raise_for_status().json()["items"]


@contextmanager
def control_plane(folder):
    """With the operator, which has the rights that its chart gives it and no others."""
    certify = (
        "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -keyout tls.key -out tls.crt "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(certify.split(), cwd=folder, check=True, capture_output=True)
    (folder / "tokens.csv").write_text(
        "made-up-admin,admin,1,system:masters\nmade-up-operator,operator,2\n"
    )
    plane = ControlPlane(folder)
    with ExitStack() as stack:
        for command in (
            "etcd --listen-client-urls http://127.0.0.1:2379 --listen-peer-urls "
            "http://127.0.0.1:2380 --advertise-client-urls http://127.0.0.1:2379",
            "kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address 127.0.0.1 "
            "--advertise-address 127.0.0.1 --endpoint-reconciler-type none "
            "--service-cluster-ip-range 127.96.0.0/24 --authorization-mode RBAC "
            "--token-auth-file tokens.csv --tls-cert-file tls.crt --tls-private-key-file tls.key "
            f"--service-account-issuer {API} --service-account-key-file tls.crt "
            "--service-account-signing-key-file tls.key --cert-dir .",
        ):
            stack.enter_context(running(command, folder))
        wait_for(lambda: answers(plane.api.get, "/readyz"), pause=0.5)
        admin = plane.kubeconfig("admin")
        _install_operator(plane)
        manager = (
            f"kube-controller-manager --kubeconfig {admin} --secure-port 0 --leader-elect=false "
            f"--controllers {CONTROLLERS}"
        )
        stack.enter_context(running(manager, folder))
        operator = (
            f"{sys.executable} -m kopf run -m dask_kubernetes.operator.controller "
            "--all-namespaces --standalone"
        )
        stack.enter_context(running(operator, folder, KUBECONFIG=plane.kubeconfig("operator")))
        yield plane


def _install_operator(plane):
    plane.kubectl(f"create -f {CHART / 'crds'}")
    plane.kubectl("wait --for condition=established crd --all --timeout 120s")
    template = (CHART / "templates/clusterrole.yaml").read_text()
    role = yaml.safe_load(re.sub(r"{{.*?}}", "", template)) | {"metadata": {"name": "operator"}}
    plane.kubectl("create -f -", yaml.safe_dump(role))
    plane.kubectl("create clusterrolebinding operator --clusterrole operator --user operator")
