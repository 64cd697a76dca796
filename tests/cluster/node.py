"""A stand-in for a node. It runs each pod's command as process 1 of a PID namespace.

It does what the manifests rely on: variables, Secrets, readiness, restarts, grace periods, Services
and their names. It pulls no image, and enforces no resource limit or security context.
"""

import base64
import itertools
import os
import re
import signal
import subprocess
import threading
import time
from contextlib import suppress

import httpx
import psutil

from tests.cluster.relay import Relay
from tests.cluster.servers import answers

ROLE = "eks.amazonaws.com/role-arn"
_READY = "Ready", "ContainersReady"
_MERGE = {"Content-Type": "application/strategic-merge-patch+json"}


def path_of(pod):
    return "/api/v1/namespaces/{namespace}/pods/{name}".format(**pod["metadata"])


class Container:
    """The one container of a pod. Its `log` is kept after the pod has gone."""

    def __init__(self, pod, address, environment, folder):
        self.pod, self.address, self.environment, self.folder = pod, address, environment, folder
        (self.spec,) = pod["spec"]["containers"]
        self.ports = {port["name"]: port["containerPort"] for port in self.spec.get("ports", ())}
        self.is_ready, self.deadline, self.reported, self.starts = False, None, None, 0
        self.start()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def start(self):
        words = [
            re.sub(r"\$\((\w+)\)", lambda name: self.environment[name[1]], word)
            for word in self.spec["args"]
        ]
        words = [word.replace("0.0.0.0", self.address) for word in words]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                ["unshare", "--pid", "--kill-child", "--mount-proc", *words],
                stdout=log,
                stderr=log,
                env=self.environment,
                cwd=self.folder,
            )
        self.starts += 1

    def send(self, number):
        if self.process.poll() is None:
            with suppress(psutil.Error):
                for first in psutil.Process(self.process.pid).children():
                    first.send_signal(number)

    def stop(self, grace):
        if self.deadline is None:
            self.deadline = time.monotonic() + grace
            self.send(signal.SIGTERM)
        elif time.monotonic() > self.deadline:
            self.send(signal.SIGKILL)

    def probe(self, get):
        probe = self.spec.get("readinessProbe", {}).get("httpGet")
        if self.process.poll() is not None or self.deadline:
            self.is_ready = False
        elif not self.is_ready:
            url = probe and f"http://{self.address}:{self.ports[probe['port']]}{probe['path']}"
            self.is_ready = not url or answers(get, url)


class Node(threading.Thread):
    """Pods whose container has a name in `held` stay Pending, as they do while a node starts."""

    def __init__(self, plane, folder):
        super().__init__(daemon=True)
        self.plane, self.api, self.folder = plane, plane.api, folder
        self.held, self.containers, self.relays = set(), {}, {}
        #: What the cloud adds to a pod whose service account has a role.
        self.identity = {}
        self.done, self.prober = threading.Event(), httpx.Client(timeout=2)
        self.addresses = (f"127.64.0.{number}" for number in itertools.count(2))
        self.hosts = folder / "hosts"
        self.hosts.write_text("127.0.0.1 localhost\n")
        subprocess.run(["mount", "--bind", self.hosts, "/etc/hosts"], check=True)

    def run(self):
        while not self.done.wait(1):
            pods = {pod["metadata"]["uid"]: pod for pod in self.plane.items("/api/v1/pods")}
            for uid, pod in pods.items():
                if uid in self.containers:
                    self._tend(self.containers[uid], pod)
                elif pod["spec"]["containers"][0]["name"] not in self.held:
                    self._admit(pod)
            for uid in self.containers.keys() - pods.keys():
                self.containers[uid].stop(grace=0)
            self._serve(self.plane.items("/api/v1/services"))

    def _admit(self, pod):
        name, uid = pod["metadata"]["name"], pod["metadata"]["uid"]
        folder = self.folder / name
        folder.mkdir(exist_ok=True)
        if (environment := self._environment(pod, folder)) is None:
            return
        binding = {"metadata": {"name": name}, "target": {"name": "stand-in"}}
        if self.api.post(f"{path_of(pod)}/binding", json=binding).is_success:
            self.containers[uid] = Container(pod, next(self.addresses), environment, folder)

    def _environment(self, pod, folder):
        """None while something that the pod needs is missing."""
        space, spec = path_of(pod).rpartition("/pods/")[0], pod["spec"]["containers"][0]
        found = {
            k: v for k, v in os.environ.items() if "ACCESS_KEY" not in k and "ENDPOINT" not in k
        }
        found["HOME"] = str(folder)
        for source in spec.get("envFrom", ()):
            secret = self.api.get(f"{space}/secrets/{source['secretRef']['name']}")
            if not secret.is_success and not source["secretRef"].get("optional"):
                return None
            data = secret.json().get("data", {})
            found |= {name: base64.b64decode(value).decode() for name, value in data.items()}
        account = f"{space}/serviceaccounts/{pod['spec']['serviceAccountName']}"
        if role := self.api.get(account).json()["metadata"].get("annotations", {}).get(ROLE):
            token = self.api.post(f"{account}/token", json={"spec": {}}).json()["status"]["token"]
            (file := folder / "token").write_text(token)
            found |= {
                "AWS_ROLE_ARN": role,
                "AWS_WEB_IDENTITY_TOKEN_FILE": str(file),
            } | self.identity
        return found | {entry["name"]: entry["value"] for entry in spec.get("env", ())}

    def _tend(self, container, pod):
        is_deleted = "deletionTimestamp" in pod["metadata"]
        if is_deleted:
            container.stop(pod["metadata"]["deletionGracePeriodSeconds"])
        container.probe(self.prober.get)
        code = container.process.poll()
        if code is not None and not is_deleted and pod["spec"]["restartPolicy"] == "Always":
            container.start()
            return
        status = {
            "phase": {None: "Running", 0: "Succeeded"}.get(code, "Failed"),
            "conditions": [{"type": kind, "status": str(container.is_ready)} for kind in _READY],
        }
        if status != container.reported:
            self.api.patch(f"{path_of(pod)}/status", json={"status": status}, headers=_MERGE)
            container.reported = status
        if is_deleted and code is not None:
            self.api.delete(path_of(pod), params={"gracePeriodSeconds": 0})

    def _serve(self, services):
        """A Service refuses connections until it has a pod that is ready."""
        hosts, routes = "127.0.0.1 localhost\n", set()
        for service in services:
            spec, (name, space) = (
                service["spec"],
                map(service["metadata"].get, ("name", "namespace")),
            )
            if "selector" not in spec:
                continue
            hosts += f"{spec['clusterIP']} {name} {name}.{space} {name}.{space}.svc.cluster.local\n"
            for own in self.containers.values():
                if (
                    own.is_ready
                    and spec["selector"].items() <= own.pod["metadata"]["labels"].items()
                ):
                    routes |= {
                        ((spec["clusterIP"], p["port"]), (own.address, own.ports[p["targetPort"]]))
                        for p in spec["ports"]
                    }
        if hosts != self.hosts.read_text():
            self.hosts.write_text(hosts)
        for route in self.relays.keys() - routes:
            self.relays.pop(route).close()
        for route in routes - self.relays.keys():
            self.relays[route] = Relay(*route)
