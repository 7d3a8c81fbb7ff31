# syspool on one host. docs/deployment.md says how to start it.
name: syspool

x-syspool: &syspool
  image: syspool:0.1.0
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s

x-environment: &environment
  NOETL_SERVER_URL: http://server:8082
  NOETL_INTERNAL_API_TOKEN: ${NOETL_INTERNAL_API_TOKEN:?set it to a random text}
  NATS_URL: nats://nats:4222
  NATS_USER: syspool
  NATS_PASSWORD: ${NATS_PASSWORD:?set it to a random text}

x-worker: &worker
  <<: *syspool
  depends_on:
    server: {condition: service_healthy}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9090/readyz')"]
    interval: 10s
    start_period: 60s

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: syspool
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a random text}
    volumes: ["postgres:/var/lib/postgresql"]
    networks: [database]  # which no worker is on
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, syspool]
      interval: 2s
      start_period: 60s

  nats:
    image: nats:2.15
    restart: unless-stopped
    command: [--jetstream, --store_dir, /data, --user, syspool, --pass, "${NATS_PASSWORD}"]
    volumes: ["nats:/data"]

  server:
    <<: *syspool
    command: [server, --host, 0.0.0.0, --port, "8082"]
    environment:
      <<: *environment
      SYSPOOL_DATABASE_URL: postgresql://syspool@postgres:5432/syspool
      PGPASSWORD: ${POSTGRES_PASSWORD}
    ports: ["127.0.0.1:8082:8082"]
    networks: [default, database]
    depends_on:
      postgres: {condition: service_healthy}
      nats: {condition: service_started}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8082/api/ready')"]
      interval: 5s
      start_period: 120s

  system-worker:
    <<: *worker
    command: [worker, --pool, system]
    environment:
      <<: *environment
      NOETL_KEYCHAIN_ENV_VARS: NOETL_INTERNAL_API_TOKEN

  shared-worker:
    <<: *worker
    command: [worker, --pool, shared]
    environment: *environment

networks:
  database: {internal: true}

volumes:
  postgres: {}
  nats: {}
