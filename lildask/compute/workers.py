"""Check, before work starts, that a `distributed` cluster can do it."""

import asyncio
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from lildask._version import __version__
from lildask.errors import LildaskError

#: Seconds that a worker has to answer a check.
_PATIENCE = 20.0


def current_client() -> Any:
    """The `distributed` Client that dask would compute on, or None."""
    if "distributed" not in sys.modules:
        return None
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def ask_workers(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer, by its address. Workers may leave or fall silent at any time."""

    async def ask(address: str) -> dict[str, Any]:
        answer = client.run(function, *arguments, workers=[address], on_error="ignore")
        try:
            return await asyncio.wait_for(answer, _PATIENCE)
        except TimeoutError:
            return {}

    async def ask_all() -> list[dict[str, Any]]:
        return await asyncio.gather(*map(ask, await client.nthreads()))

    return {address: value for answer in client.sync(ask_all) for address, value in answer.items()}


def check_versions(client: Any) -> None:
    """The scheduler needs lildask too: it unpacks the graph."""
    installed = _version_probe()
    found = {f"Worker {name}": version for name, version in ask_workers(client, installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, version in found.items():
        if version != __version__:
            has = f"has lildask {version}" if version else "does not have lildask"
            raise LildaskError(f"{who} {has}. Install lildask {__version__} there, as here.")


def _version_probe() -> Callable[[], str | None]:
    # Nested, so that it is sent as code, to a process that may not be able to import it.
    def installed() -> str | None:
        try:
            import lildask
        except ImportError:
            return None
        return getattr(lildask, "__version__", None)

    return installed


#: Bytes: just under the largest block from which glibc's malloc learns.
_LARGE_BLOCK = 31 * 2**20


@cache
def reuse_freed_memory() -> None:
    """Once it has freed a large block, glibc keeps up to twice that much for later use.

    Any program that makes a large array has this effect. It changes no setting.
    """
    np.empty(_LARGE_BLOCK, np.uint8)
