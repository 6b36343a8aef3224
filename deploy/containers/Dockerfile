FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY src src
RUN cargo build --release --locked

FROM debian:bookworm-slim
# curl is for the health check. Pinned versions would vanish with Debian's next update.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/game /usr/local/bin/game
USER 10001
EXPOSE 5000/udp 9100
# In this form no shell stands between the server and SIGTERM.
ENTRYPOINT ["game"]
