x-settings: &settings
  TOKEN_KEY_FILE: /run/secrets/token_key
  METRICS_ADDRESS: 0.0.0.0:9100
  NATS_URL: nats://game:${NATS_PASSWORD:?}@nats:4222
  DATABASE_URL: postgres://game:${POSTGRES_PASSWORD:?}@postgres/game
  NO_COLOR: "1"

x-server: &server
  build: .
  restart: unless-stopped
  # Longer than the drain's deadline.
  stop_grace_period: 30s
  secrets: [token_key]
  healthcheck:
    test: [CMD, curl, --fail, --silent, "http://127.0.0.1:9100/readyz"]
    interval: 2s
    start_period: 60s
  depends_on:
    nats:
      condition: service_started
    postgres:
      condition: service_healthy

services:
  one:
    <<: *server
    environment:
      <<: *settings
      PUBLIC_ADDRESS: ${PUBLIC_IP:?}:5000
    ports: ["5000:5000/udp", "127.0.0.1:9100:9100"]

  two:
    <<: *server
    environment:
      <<: *settings
      PUBLIC_ADDRESS: ${PUBLIC_IP:?}:5001
    ports: ["5001:5000/udp", "127.0.0.1:9101:9100"]

  nats:
    image: nats:2
    restart: unless-stopped
    command: [--user, game, --pass, "${NATS_PASSWORD:?}"]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: game
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    # For `ambit` on this machine.
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["world:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, game]
      interval: 2s
      start_period: 60s

secrets:
  token_key:
    file: token.key

volumes:
  world:
