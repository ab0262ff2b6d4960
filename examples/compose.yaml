# Redis, PostgreSQL, the service and two workers, for the workflow in orders.yaml.
#
# NOT RUN: this file has not been tried with Docker. The tests check only that its wakeline
# commands and settings are valid.
#
#   export POSTGRES_PASSWORD=... WAKELINE_TOKEN=...    # letters and digits, since one goes in a URL
#   docker compose --file examples/compose.yaml up --build
#
# Then open http://127.0.0.1:8642, and sign in with the token.

name: wakeline

x-wakeline: &wakeline
  build:
    context: ..
    dockerfile_inline: |
      FROM python:3.11-slim
      COPY . /src
      RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[postgres]"
      WORKDIR /src/examples
      USER nobody
  environment:
    WAKELINE_URL: redis://redis:6379
    WAKELINE_HISTORY_URL: postgresql://wakeline:${POSTGRES_PASSWORD:?}@postgres/wakeline
    WAKELINE_TOKEN: ${WAKELINE_TOKEN:?}
  init: true # A worker must not be process 1.
  stop_grace_period: 35s # Ten seconds longer than --grace.
  restart: unless-stopped
  depends_on:
    redis: {condition: service_healthy}
    postgres: {condition: service_healthy}

services:
  redis:
    image: redis:7
    command: >-
      redis-server --appendonly yes --appendfsync always
      --maxmemory 512mb --maxmemory-policy noeviction
    volumes: ["redis:/data"]
    restart: unless-stopped
    healthcheck: {test: [CMD, redis-cli, ping], interval: 2s, retries: 30}

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: wakeline
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, wakeline], interval: 2s, retries: 30}

  serve:
    <<: *wakeline
    command: [wakeline, serve, orders.yaml, --no-worker, --host, 0.0.0.0, --port, "8642"]
    ports: ["127.0.0.1:8642:8642"]

  worker:
    <<: *wakeline
    command: [wakeline, worker, orders.yaml]
    deploy: {replicas: 2}

volumes:
  redis:
  postgres:
