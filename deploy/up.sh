#!/bin/sh
# Starts the compose stack. The first run writes random passwords to deploy/.env.
set -eu
cd "$(dirname "$0")"

if [ ! -e .env ]; then
  (
    umask 077
    for name in INFLUX_PASSWORD INFLUX_TOKEN GRAFANA_PASSWORD; do
      echo "$name=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')"
    done >.env
  )
fi

docker compose up --build --detach "$@"
echo "Grafana:     http://127.0.0.1:3000 (user admin; GRAFANA_PASSWORD in deploy/.env)"
echo "Status page: http://127.0.0.1:9469"
