# The calendar example behind the proxy. The passwords here are for trying it out, and for nothing else.
#
#   docker compose --file deploy/compose.yaml up --build
#   mysql --host 127.0.0.1 --port 3307 --user app --password=app calendar
name: blockaid-calendar

services:
  database:
    image: mariadb:10.11
    environment:
      MARIADB_RANDOM_ROOT_PASSWORD: "1"
      MARIADB_DATABASE: calendar
    volumes:
      - ../demo/calendar/schema.sql:/docker-entrypoint-initdb.d/1-schema.sql:ro
      - ../demo/calendar/data.sql:/docker-entrypoint-initdb.d/2-data.sql:ro
      - ./accounts.sql:/docker-entrypoint-initdb.d/3-accounts.sql:ro
    healthcheck:
      test: [CMD, healthcheck.sh, --connect, --innodb_initialized]
      interval: 2s
      retries: 60
    networks: [behind]

  store:
    image: valkey/valkey:8
    networks: [behind]

  proxy:
    build: ..
    environment:
      BLOCKAID_UPSTREAM: mysql://blockaid@database:3306/calendar
      BLOCKAID_UPSTREAM_PASSWORD: blockaid
      BLOCKAID_STORE_URL: redis://store:6379/0
      BLOCKAID_STORE_SECRET: an example; make yours with openssl rand -hex 32
      BLOCKAID_SOLVER_WORKERS: "2"
    volumes:
      - ../demo/calendar/policy:/etc/blockaid/policy:ro
    ports: ["127.0.0.1:3307:3307"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    stop_grace_period: 30s
    depends_on:
      database: {condition: service_healthy}
      store: {condition: service_started}
    networks: [behind, front]

networks:
  front:
  # Applications join only `front`, so they have no way to the database but the proxy.
  behind:
    internal: true
