# JUPYTER_TOKEN=choose-one DATA=/path/to/maps docker compose -f deploy/compose.yaml up --build
#
# Jupyter and the dashboard are published on this host's loopback only. The scheduler runs whatever
# it is sent, so its port is not published at all.
x-lildask: &lildask
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  volumes:
    - ${DATA:?set DATA to a folder that user 1000 can write}:/data

services:
  scheduler:
    <<: *lildask
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports: ["127.0.0.1:8787:8787"]
    mem_limit: 1g

  worker:
    <<: *lildask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 2GiB, --no-dashboard]
    depends_on: [scheduler]
    mem_limit: 2g
    deploy:
      replicas: 2

  jupyter:
    <<: *lildask
    command: [jupyter, lab, --ip, 0.0.0.0, --port, "8888", --no-browser, --notebook-dir, /data]
    depends_on: [scheduler]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:?set JUPYTER_TOKEN}
    ports: ["127.0.0.1:8888:8888"]
