"""A lack of memory is refused or reported, and never waited on."""

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr

from lildask import LildaskError
from lildask.compute import blocks, workers
from tests.support.processes import in_process, wait_for


def needing(size, work="Smoothing"):
    with workers.whole_maps(work, size):
        whole = blocks.in_one_task("whole", np.ones, 48, shape=(48,), dtype=float)
    return blocks.split(whole, 4)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(workers, "_LOOK", 0.02)
    monkeypatch.setattr(workers, "_LONGEST_PAUSE", 0.3)


def test_the_largest_need_is_found_in_whatever_is_made_from_it():
    maps = xr.Dataset({"a": ("pix", needing(1e9) + needing(3e9, "Masking")[::-1] ** 2)})
    maps["b"] = "pix", da.ones(48)
    derived = xr.map_blocks(np.sqrt, maps.chunk(pix=4)).sum()
    said = "Masking needs whole maps, and about 3.2 GB on one worker."
    assert str(workers.memory_needed({"nested": [derived]}, None)) == said
    assert workers.memory_needed(maps.b) is None


def test_without_a_cluster_the_machine_is_the_limit():
    with pytest.raises(LildaskError, match=r"1,000,000 GB .* This machine has"):
        workers.guarded(needing(1e15)).__enter__()
    with workers.guarded(needing(1e6)):
        assert needing(1e6).sum().compute() == 48


@pytest.mark.parametrize("limit", ["20GB", 0], ids=["limited", "unlimited"])
def test_work_is_refused_only_if_no_worker_has_room(limit):
    with in_process(1, memory_limit="10GB") as cluster, distributed.Client(cluster) as client:
        with pytest.raises(LildaskError, match=r"Smoothing .* 15 GB .* The largest has"):
            workers.guarded(needing(15e9)).__enter__()
        cluster.scale(2)
        client.wait_for_workers(2)
        larger = cluster.scheduler.workers[cluster.workers[1].address]
        larger.memory_limit = dask.utils.parse_bytes(limit)
        with workers.guarded(needing(15e9)):
            assert needing(15e9).sum().compute() == 48


def test_workers_that_join_later_are_checked_too(quick):
    with (
        in_process(0, memory_limit="10GB") as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(LildaskError, match="The largest has"),
        workers.guarded(needing(1e12)),
    ):
        never_run = client.submit(int, resources={"absent": 1})
        cluster.scale(1)
        never_run.result(timeout=30)


def test_a_worker_that_stays_paused_is_an_error_and_earlier_work_is_kept(quick):
    with (
        dask.config.set({"distributed.worker.memory.spill": False}),
        in_process(1, memory_limit="10MB") as cluster,
        distributed.Client(cluster) as client,
    ):
        wait_for(lambda: not cluster.scheduler.running)
        earlier = client.submit(int, 1)
        with pytest.raises(LildaskError, match=r"is paused .* of its 0.01 GB"), workers.guarded():
            client.submit(int, 2).result(timeout=30)
        assert earlier.status == "pending"


@pytest.mark.parametrize(
    ("status", "executing", "spilling", "is_stuck"),
    [
        ("paused", 0, 0, True),
        ("paused", 1, 0, False),
        ("paused", 0, 1, False),
        ("running", 0, 0, False),
    ],
)
def test_a_pause_is_borne_while_anything_moves(status, executing, spilling, is_stuck):
    def state(step):
        counts, spilled = {"executing": executing}, {"disk": step * spilling}
        metrics = {"task_counts": counts, "spilled_bytes": spilled, "memory": 1}
        return {"one": {"status": status, "memory_limit": 1, "metrics": metrics}}

    watch = workers._Watch(type("Client", (), {"futures": {}}), None)
    assert watch._stuck(state(0)) is None
    watch.since -= 60
    assert bool(watch._stuck(state(1))) == is_stuck
