# From the repository's root: docker build -f deploy/Dockerfile -t rdr-stream:0.1.0 .
FROM python:3.11-slim AS base

# numba's cache serves only the processor that it was compiled for, and an image runs on many.
ENV PATH=/opt/rdr-stream/bin:$PATH \
    NUMBA_CPU_NAME=generic


FROM base AS build

WORKDIR /src
COPY pyproject.toml README.md ./
COPY rdr_stream rdr_stream
COPY simulators simulators
COPY deploy/image/precompile /usr/local/bin/
RUN python -m venv /opt/rdr-stream \
 && pip install --no-cache-dir '.[avro,opcua]' \
 && NUMBA_CACHE_DIR=/opt/rdr-stream/compiled sh /usr/local/bin/precompile
COPY deploy/image/entrypoint /opt/rdr-stream/entrypoint


FROM base

RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin rdr \
 && install -d -o rdr -g rdr /var/lib/rdr-stream
COPY --from=build /opt/rdr-stream /opt/rdr-stream

# Only /tmp is written to, and with MQTT /var/lib/rdr-stream. These override the settings file.
ENV NUMBA_CACHE_DIR=/tmp/numba \
    RDR_STATE_FILE=/var/lib/rdr-stream/state.db \
    RDR_HTTP__HOST=0.0.0.0 \
    RDR_HTTP__PORT=9464

USER 10001:10001
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=2m \
  CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['RDR_HTTP__PORT'])); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["sh", "/opt/rdr-stream/entrypoint"]
CMD ["rdr-stream", "run", "/etc/rdr-stream/settings.toml"]
