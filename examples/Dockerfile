# From the top of the repository: docker build -f examples/Dockerfile -t bytegate .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --profile dist --path . --root /usr/local

FROM debian:bookworm-slim
# The certificates are for storage and Redis over TLS.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin bytegate \
    && install -d -o bytegate -g bytegate /var/lib/bytegate
COPY --from=build /usr/local/bin/bytegate /usr/local/bin/

# Every command finds config.toml here. Change it with -e BYTEGATE_STORAGE_URL=... and the like, or mount your own
# folder over it. The address is not an ENV, because that would outrank the `listen` of a mounted file.
WORKDIR /etc/bytegate
RUN bytegate init \
    && sed -i -e 's|^listen = .*|listen = "0.0.0.0:8080"|' -e 's|^directory = .*|directory = "/var/lib/bytegate"|' \
        -e 's|^state = .*|state = "/var/lib/bytegate/.bytegate/state"|' config.toml \
    && bytegate check

USER 10001
VOLUME /var/lib/bytegate
EXPOSE 8080
ENTRYPOINT ["bytegate"]
