"""`python -m tests.cluster [pytest's options]`: these tests, cut off from the machine.

They run in namespaces of their own. The network has only loopback, /etc/hosts is
private, and every process ends with pytest. No kubelet or container runtime is run.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PACKAGES = "kubernetes-server=1.34.3 kubernetes-client=1.34.3 etcd=3.4.16 seaweedfs=4.18"
PROGRAMS = "kube-apiserver", "kube-controller-manager", "kubectl", "etcd", "weed"
TOOLS = Path(os.environ.get("LILDASK_CLUSTER_TOOLS", HERE.parents[1] / ".cluster-tools")).absolute()
ISOLATED = [
    *("unshare", "--map-root-user", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"),
    *("sh", "-c", 'ip link set lo up && "$@"', "-"),
]
#: The user's keys, proxies and clusters are left behind with every other variable.
KEPT = ("PYTHON", "NUMBA_", "LANG", "LC_", "TERM", "TMPDIR")


def obstacle():
    """Why the tests cannot run here, if they cannot."""
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return "it needs Linux, `unshare` and `ip`, and leave to make user namespaces"
    if shutil.which("openssl") is None:
        return "openssl is not on the PATH"
    if all((TOOLS / "bin" / program).exists() for program in PROGRAMS):
        return None
    if shutil.which("micromamba") is None:
        return "micromamba is not on the PATH"
    channel = "--override-channels", "--channel", "conda-forge"
    install = ["micromamba", "create", "--yes", "--quiet", "--prefix", TOOLS, *channel]
    if subprocess.run([*install, *PACKAGES.split()]).returncode:
        return f"micromamba could not install {PACKAGES}"
    return None


def main():
    if reason := obstacle():
        print(f"Skipped the cluster tests: {reason}.")
        return
    programs = Path(sys.executable).parent, TOOLS / "bin", os.environ["PATH"]
    environment = {name: value for name, value in os.environ.items() if name.startswith(KEPT)} | {
        "PATH": os.pathsep.join(map(str, programs)),
        "LILDASK_ISOLATED": "1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_DEFAULT_REGION": "us-east-1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    os.execvpe(
        "unshare", [*ISOLATED, sys.executable, "-m", "pytest", HERE, *sys.argv[1:]], environment
    )


if __name__ == "__main__":
    main()
