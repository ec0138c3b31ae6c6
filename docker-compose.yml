# docker compose up                                       the service, on 127.0.0.1:8000
# docker compose --profile cluster up sketchls-cluster    one with a Dask scheduler and two workers, on 127.0.0.1:8001
#
# To read `source` from a bucket with either, put these in .env:
#
#   SKETCHLS_BUCKET=s3://bucket/prefix
#   AWS_REGION=eu-west-1
#   AWS_ACCESS_KEY_ID=...
#   AWS_SECRET_ACCESS_KEY=...
#   AWS_ENDPOINT_URL=https://store.example.com    # unless it is Amazon's
#
# Only this machine can reach either. Before you publish a port more widely, put SKETCHLS_API_KEYS in .env and
# delete SKETCHLS_ALLOW_UNAUTHENTICATED below.

x-hardened: &hardened
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  restart: unless-stopped
  stop_grace_period: 35s

x-access: &access
  SKETCHLS_API_KEYS: ${SKETCHLS_API_KEYS:-}
  SKETCHLS_ALLOW_UNAUTHENTICATED: "true"

# Each is passed on only if it is set. The scheduler gets none.
x-store: &store
  AWS_ENDPOINT_URL:
  AWS_REGION:
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_SESSION_TOKEN:

x-dask: &dask
  <<: *hardened
  profiles: [cluster]
  build:
    context: .
    args:
      REQUIREMENTS: requirements-dask.txt

x-sources: &sources ${SKETCHLS_SOURCE_ROOT:-./data/sources}:/sources:ro

services:
  sketchls:
    <<: *hardened
    build: .
    environment:
      <<: [*access, *store]
      SKETCHLS_SOURCE_ROOT: ${SKETCHLS_BUCKET:-}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]

  sketchls-cluster:
    <<: *dask
    environment:
      <<: [*access, *store]
      SKETCHLS_DASK_SCHEDULER: tcp://scheduler:8786
      SKETCHLS_SOURCE_ROOT: ${SKETCHLS_BUCKET:-/sources}
    ports: ["127.0.0.1:8001:8000"]
    volumes: ["cluster-data:/data", *sources]
    networks: [default, dask]
    depends_on: [scheduler, worker]

  # Whoever reaches a scheduler can run code on it, so it has no published port and a network of its own.
  scheduler:
    <<: *dask
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    networks: [dask]
    healthcheck:
      disable: true

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --local-directory, /data/dask]
    environment:
      <<: *store
      TMPDIR: /data  # for the bytes that it keeps, as /tmp is memory
    volumes: [*sources]
    networks: [dask, store]
    depends_on: [scheduler]
    deploy:
      replicas: 2
    healthcheck:
      disable: true

networks:
  dask:
    internal: true
  # The workers' way out to a bucket. Nothing else is on it.
  store:

volumes:
  data:
  cluster-data:
