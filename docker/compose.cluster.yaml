# A whole cluster on one host, as a pattern for many. docs/deployment.md explains it.
#   docker compose -f docker/compose.cluster.yaml up -d --scale worker=4
# NATS_PASSWORD and S3_SECRET, of letters and digits, come from the environment or docker/.env.

x-nats: &nats
  image: ${NATS_IMAGE:-nats:2.15}
  environment:
    # NATS parses a variable as configuration, so it needs quotes of its own.
    PASSWORD: '"${NATS_PASSWORD:?see docs/deployment.md}"'
    ROUTES: >-
      ["nats://route:${NATS_PASSWORD}@nats-1:6222", "nats://route:${NATS_PASSWORD}@nats-2:6222",
      "nats://route:${NATS_PASSWORD}@nats-3:6222"]
  networks: [backend]
  restart: unless-stopped

x-cluster: &cluster
  ASSIMILO_NATS: nats://assimilo:${NATS_PASSWORD}@nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  ASSIMILO_STORE: s3://assimilo
  AWS_ENDPOINT: http://s3:8333
  AWS_ALLOW_HTTP: "true"
  AWS_ACCESS_KEY_ID: assimilo
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?see docs/deployment.md}

x-assimilo: &assimilo
  image: ${ASSIMILO_IMAGE:-assimilo}
  # front-1 builds it for all: builds that export one tag side by side fail.
  pull_policy: never
  depends_on: [front-1]
  restart: unless-stopped
  # Longer than --drain-seconds and the handing back of jobs.
  stop_grace_period: 40s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-front: &front
  <<: *assimilo
  environment:
    <<: *cluster
    ASSIMILO_TOKENS: ${ASSIMILO_TOKENS:-}
    ASSIMILO_MAKE_TOKEN: /secrets/token
  volumes:
    - token:/secrets
  networks: [default, backend]

services:
  front-1:
    <<: *front
    build:
      context: ..
      args: [BUILD_IMAGE, RUN_IMAGE]
    depends_on: [nats-1, nats-2, nats-3, s3]
    ports:
      - ${ASSIMILO_PUBLISH:-127.0.0.1:8080}:8080
  front-2:
    <<: *front
    ports:
      - ${ASSIMILO_PUBLISH_2:-127.0.0.1:8081}:8080

  worker:
    <<: *assimilo
    command: [worker]
    environment:
      <<: *cluster
      ASSIMILO_LEASE_SECONDS: ${ASSIMILO_LEASE_SECONDS:-30}
    # A worker takes 3/4 of this for analyses. With no limit, each would count on the whole host.
    mem_limit: ${WORKER_MEMORY:-8g}
    networks: [backend]

  nats-1:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-1]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-2]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    command: [--config, /etc/nats.conf, --name, nats-3]
    volumes: ["./nats.conf:/etc/nats.conf:ro", "nats-3:/data"]

  s3:
    image: ${S3_IMAGE:-chrislusf/seaweedfs:4.48}
    entrypoint: [sh, /start-s3, /data, -s3.ip.bind=0.0.0.0]
    environment:
      AWS_ACCESS_KEY_ID: assimilo
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET}
    volumes: ["./start-s3:/start-s3:ro", "arrays:/data"]
    depends_on:
      s3-disk: { condition: service_completed_successfully }
    networks: [backend]
    restart: unless-stopped
  # Runs once, in an image that has chattr.
  s3-disk:
    image: ${RUN_IMAGE:-debian:bookworm-slim}
    entrypoint: [sh, /sync-writes, /data]
    volumes: ["./sync-writes:/sync-writes:ro", "arrays:/data"]
    network_mode: none

networks:
  # With no way in or out but the front ends.
  backend:
    internal: true

volumes:
  arrays:
  nats-1:
  nats-2:
  nats-3:
  token:
