# docker build --tag blockaid .
# docs/operations.md says how to run the image, and how to add Vampire to it.
# Z3's wheel for Arm needs glibc 2.38, which Debian has had since 13.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS build
# Debian's stable packages move only for fixes, and a pinned version vanishes from its archive when they do.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
# Z3 and cvc5 come as wheels.
RUN python3 -m venv /opt/blockaid \
    && BLOCKAID_COMPILE=1 /opt/blockaid/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM ${BASE}
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates eprover python3 tini tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin blockaid \
    && install --directory --owner blockaid --group blockaid --mode 700 /var/lib/blockaid
COPY --from=build /opt/blockaid /opt/blockaid
# A container's loopback is its own, so the proxy listens on every address. The admin port stays private.
ENV PATH=/opt/blockaid/bin:/usr/local/bin:/usr/bin:/bin \
    BLOCKAID_POLICY=/etc/blockaid/policy \
    BLOCKAID_LISTEN=0.0.0.0:3307 \
    BLOCKAID_ADMIN_LISTEN=127.0.0.1:9307
USER 10001:10001
WORKDIR /var/lib/blockaid
EXPOSE 3307
HEALTHCHECK --interval=10s --timeout=8s --start-period=60s \
    CMD ["python", "-I", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['BLOCKAID_ADMIN_LISTEN'].rpartition(':')[2])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
# tini reaps the provers that a killed solver worker leaves behind.
ENTRYPOINT ["tini", "--", "blockaid"]
CMD ["serve"]
