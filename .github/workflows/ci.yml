# This workflow has not been run yet. tests/test_workflow.py checks it against GitHub's schema.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    name: Tests and lint on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    # .ci/run installs Debian's servers and Chromium, for which it must be root.
    container:
      image: python:${{ matrix.python }}-bookworm
      options: --init --shm-size 1g
    steps:
      - uses: actions/checkout@v5
      - run: bash .ci/run

  real-servers:
    name: InfluxDB ${{ matrix.influxdb }} and Grafana
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        # These passwords guard only containers that end with the job.
        include:
          - { influxdb: "1.8.10", credentials: "admin:ci-password", token: "" }
          - { influxdb: "2.9.1", credentials: "", token: ci-token }
    env:
      TEST_INFLUXDB_URL: http://127.0.0.1:8086
      TEST_INFLUXDB_CREDENTIALS: ${{ matrix.credentials }}
      TEST_INFLUXDB_TOKEN: ${{ matrix.token }}
      TEST_INFLUXDB_ORG: iesd
      TEST_GRAFANA_URL: http://127.0.0.1:3000
      TEST_GRAFANA_CREDENTIALS: admin:ci-password
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - name: Start InfluxDB
        # Version 1 reads the variables INFLUXDB_*, and version 2 reads DOCKER_INFLUXDB_*.
        run: |
          docker network create iesd
          docker run --detach --name influxdb --network iesd --publish 127.0.0.1:8086:8086 \
            --env INFLUXDB_DB=iesd \
            --env INFLUXDB_HTTP_AUTH_ENABLED=true \
            --env INFLUXDB_ADMIN_USER=admin \
            --env INFLUXDB_ADMIN_PASSWORD=ci-password \
            --env DOCKER_INFLUXDB_INIT_MODE=setup \
            --env DOCKER_INFLUXDB_INIT_ORG=iesd \
            --env DOCKER_INFLUXDB_INIT_BUCKET=iesd \
            --env DOCKER_INFLUXDB_INIT_USERNAME=admin \
            --env DOCKER_INFLUXDB_INIT_PASSWORD=ci-password \
            --env DOCKER_INFLUXDB_INIT_ADMIN_TOKEN=ci-token \
            influxdb:${{ matrix.influxdb }}
          curl --fail --silent --retry 60 --retry-delay 2 --retry-all-errors "$TEST_INFLUXDB_URL/ping"
      - run: make test-database
      - name: Start Grafana with the dashboards
        run: |
          docker run --detach --name grafana --network iesd --publish 127.0.0.1:3000:3000 \
            --env GF_SECURITY_ADMIN_PASSWORD=ci-password \
            --env GF_PLUGINS_PREINSTALL_AUTO_UPDATE=false \
            --env INFLUX_URL=http://influxdb:8086 \
            --env INFLUX_DATABASE=iesd \
            --env INFLUX_TOKEN="$TEST_INFLUXDB_TOKEN$TEST_INFLUXDB_CREDENTIALS" \
            --volume "$PWD/deploy/grafana/provisioning:/etc/grafana/provisioning:ro" \
            --volume "$PWD/deploy/grafana/dashboards:/etc/grafana/iesd:ro" \
            grafana/grafana:13.2.0
          curl --fail --silent --retry 60 --retry-delay 2 --retry-all-errors "$TEST_GRAFANA_URL/api/health"
      - run: make test-grafana
      - name: Show the servers' logs
        if: failure()
        run: |
          docker logs influxdb || true
          docker logs grafana || true
