# InfluxDB, Grafana, iesd and a simulated plant. Start it with deploy/up.sh, which makes the passwords.
name: iesd

x-iesd: &iesd
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    IESD_STORE__URL: http://influxdb:8086
    IESD_STORE__TOKEN: ${INFLUX_TOKEN:?run deploy/up.sh}
    IESD_ADVISORY: "false"
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 2m
  restart: unless-stopped

services:
  influxdb:
    image: influxdb:2.9.1
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: iesd
      DOCKER_INFLUXDB_INIT_BUCKET: iesd
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?run deploy/up.sh}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?run deploy/up.sh}
      INFLUXD_REPORTING_DISABLED: "true"
    ports: ["127.0.0.1:8086:8086"]
    volumes: ["influxdb-data:/var/lib/influxdb2", "influxdb-config:/etc/influxdb2"]
    healthcheck:
      # The image sets itself up on another port, so this one answers only once the bucket exists.
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]
      interval: 5s
      start_period: 2m
    restart: unless-stopped

  plant:
    <<: *iesd
    command: [simulate, "/etc/iesd/${SITE:-park}.toml"]
    volumes: ["../config:/etc/iesd:ro", "plant-state:/var/lib/iesd"]
    tmpfs: [/tmp]
    depends_on:
      influxdb: { condition: service_healthy }
    healthcheck:
      # The plant touches this file each minute, once its history is filled in.
      test: [CMD-SHELL, "find /var/lib/iesd -name simulating -mmin -3 | grep -q ."]
      interval: 5s
      start_period: 10m

  iesd:
    <<: *iesd
    command: [run, "/etc/iesd/${SITE:-park}.toml"]
    volumes: ["../config:/etc/iesd:ro", "iesd-state:/var/lib/iesd"]
    tmpfs: [/tmp]
    ports: ["127.0.0.1:9469:9469"]
    depends_on:
      plant: { condition: service_healthy } # so that its ledger goes on from the plant's history

  grafana:
    image: grafana/grafana:13.2.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run deploy/up.sh}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/iesd/operations.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false" # or each boot replaces the bundled InfluxDB plugin
      INFLUX_URL: http://influxdb:8086
      INFLUX_DATABASE: iesd
      INFLUX_TOKEN: ${INFLUX_TOKEN:?run deploy/up.sh}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/iesd:ro
      - grafana-data:/var/lib/grafana
    depends_on:
      influxdb: { condition: service_healthy }
    restart: unless-stopped

volumes:
  influxdb-data:
  influxdb-config:
  grafana-data:
  iesd-state:
  plant-state:
