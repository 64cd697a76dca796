"""Fit on SLURM jobs started by dask-jobqueue. Input and output must be on a shared file system.

    python deploy/slurm/fit.py maps.zarr fit.zarr --interface ib0 --partition main --jobs 4

A scheduler runs whatever it is sent, and other users share these nodes, so it speaks TLS and
accepts only holders of a certificate made for this run.
"""

import argparse

from dask_jobqueue import SLURMCluster

import lildask


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("maps", help="Any input of lildask fit.")
    parser.add_argument("fit", help="The store to write. An unfinished one is resumed.")
    parser.add_argument("--interface", required=True, help="The network that reaches the nodes.")
    parser.add_argument("--partition")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=4, help="For each job.")
    arguments = parser.parse_args()

    fit = lildask.fit(lildask.open_maps(arguments.maps))
    cluster = SLURMCluster(
        queue=arguments.partition,
        cores=arguments.cores,
        processes=1,
        memory=f"{1 + arguments.cores / 2:g}GiB",
        walltime="00:30:00",
        interface=arguments.interface,
        security=True,
        shared_temp_directory=".",
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, cluster.get_client() as client:
        print(
            f"Dashboard: {client.dashboard_link}\nWaiting for the first job to start...", flush=True
        )
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)
        lildask.write(fit, arguments.fit, resume=True)
    print(f"Wrote {arguments.fit}")


if __name__ == "__main__":
    main()
