# From the top of the repository: docker build --file deploy/Dockerfile --tag tailback .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /build/target/release/tailback /usr/local/bin/
RUN install --directory --owner 10001 --group 10001 /var/lib/tailback
USER 10001:10001
WORKDIR /var/lib/tailback
VOLUME /var/lib/tailback
ENV TAILBACK_CACHE=/var/lib/tailback/cache
ENTRYPOINT ["tailback"]
CMD ["run", "/etc/tailback/plant.toml"]
