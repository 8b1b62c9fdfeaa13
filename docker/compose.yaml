# A Dask cluster for `pylme4gm simulate`. From the top of the repository:
#
#   docker build -f docker/Dockerfile -t pylme4gm .
#   docker compose -f docker/compose.yaml up --scale worker=4
#   pylme4gm simulate paper --scheduler tcp://127.0.0.1:8786 --out study
#
# A Dask scheduler runs any code that it is sent, so its port is published on localhost alone.
services:
  scheduler:
    image: pylme4gm
    pull_policy: never
    entrypoint: [dask, scheduler, --no-dashboard]
    ports:
      - "127.0.0.1:8786:8786"
  worker:
    image: pylme4gm
    pull_policy: never
    # R takes one call at a time, so a worker has one thread.
    entrypoint: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    environment:
      OPENBLAS_NUM_THREADS: "1"
      OMP_NUM_THREADS: "1"
    depends_on: [scheduler]
    restart: on-failure
