"""What a command says while it computes."""

import io
import time

import dask.array as da
import distributed
from rich.console import Console

from lildask import cluster
from lildask.compute import workers
from tests.support.processes import in_process


def lines_of(total, done_at, seconds):
    said, now = [], 0
    show = cluster.ProgressLines(said.append, "Fitting", total, lambda: now)
    for now in range(seconds + 1):
        show(done_at(now))
    return said


def test_the_time_left_does_not_count_the_wait_for_the_first_result():
    said = lines_of(100, lambda second: max(second - 20, 0), 120)
    assert said[0] == "Fitting: 0/100 after 0:00:05"
    assert said[4] == "Fitting: 5/100 after 0:00:25, about 0:01:35 left"
    assert said[-1] == "Fitting: 100/100 after 0:02:00"


def test_a_long_job_prints_a_line_a_minute():
    assert 60 < len(lines_of(3600, lambda second: second, 3600)) < 80


def test_a_single_result_shows_only_that_it_runs():
    assert lines_of(1, lambda second: int(second == 7), 7) == ["Fitting: running after 0:00:05"]


def test_without_a_terminal_the_memory_and_the_progress_are_plain_lines(monkeypatch):
    monkeypatch.setattr(cluster, "_SHORTEST_GAP", 0.05)
    with workers.whole_maps("Smoothing", 1e9):
        slow = da.ones(6, chunks=1).map_blocks(lambda x: time.sleep(0.1) or x, dtype=float)
    log = io.StringIO()
    with in_process(1) as local, distributed.Client(local) as client:
        cluster.Cluster(client, Console(file=log, width=200)).runner("Fitting")([slow])
    first, *rest = log.getvalue().splitlines()
    assert first.startswith("Smoothing needs whole maps, and about 1.2 GB on one worker.")
    assert any(line.endswith(" left") for line in rest)
    assert rest[-1].startswith("Fitting: 6/6 after")
    assert all(line.isprintable() for line in rest)
