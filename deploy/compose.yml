# The recipes example under a steady load, with Prometheus and Grafana:
#   docker compose -f deploy/compose.yml up --build
# HTTP search needs a token. Unless FTSYNC_TOKEN is set, `setup` makes one and prints it:
#   docker compose -f deploy/compose.yml logs setup
x-ftsync: &ftsync
  build: { context: .., dockerfile: deploy/Dockerfile }
  volumes: ["data:/data"]
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    FTSYNC_CONFIG: /data/demo/recipes/ftsync.toml
    FTSYNC_REDIS_URL: redis://redis:6379
    # The token is optional here, or Compose would demand it for `logs` and `down` too.
    FTSYNC_TOKEN: ${FTSYNC_TOKEN:-}
  entrypoint:
    - sh
    - -ec
    - |
      FTSYNC_TOKEN=$${FTSYNC_TOKEN:-$$(cat /data/token)}
      export FTSYNC_TOKEN
      exec ftsync "$$@"
    - ftsync

services:
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes", --maxmemory, 512mb, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    restart: unless-stopped
    healthcheck: { test: [CMD, redis-cli, ping], interval: 2s }

  setup:
    <<: *ftsync
    entrypoint:
      - sh
      - -ec
      - |
        if [ ! -e /data/ready ]; then
          rm -rf /data/demo
          ftsync demo --folder /data/demo
          touch /data/ready
        fi
        if [ -n "$$FTSYNC_TOKEN" ]; then
          echo "Search at http://127.0.0.1:9464 with the token that you set in FTSYNC_TOKEN."
        else
          umask 077
          [ -s /data/token ] || python -c 'import secrets; print(secrets.token_hex(16))' >/data/token
          echo "Search at http://127.0.0.1:9464 with the token $$(cat /data/token)"
        fi
    depends_on:
      redis: { condition: service_healthy }

  workers:
    <<: *ftsync
    command: [run, --listen, "0.0.0.0:9464", --log-format, json]
    ports: ["127.0.0.1:9464:9464"]
    restart: unless-stopped
    stop_grace_period: 15s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz')"]
      interval: 10s
    depends_on:
      setup: { condition: service_completed_successfully }

  load:
    <<: *ftsync
    command: [demo, --folder, /data/demo, --load, "http://workers:9464"]
    restart: unless-stopped
    depends_on:
      setup: { condition: service_completed_successfully }

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/ftsync-dashboards/overview.json
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/ftsync.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/ftsync.yml:ro
      - ../dashboards:/etc/ftsync-dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

volumes:
  data:
  redis:
