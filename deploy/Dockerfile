# From the repository's root: docker build -f deploy/Dockerfile -t iesd:0.3.0 .
FROM python:3.13.15-slim-trixie AS base

FROM base AS build
WORKDIR /src
COPY pyproject.toml requirements.txt README.md ./
COPY config config
COPY daemon daemon
COPY ies_model ies_model
RUN python -m venv /opt/iesd
RUN /opt/iesd/bin/pip install --no-cache-dir -c requirements.txt ".[bacnet,modbus,mqtt,notify,opcua,operators]"

FROM base
RUN useradd --uid 10001 --no-create-home iesd && install -d -o iesd -g iesd /var/lib/iesd
COPY --from=build /opt/iesd /opt/iesd
ENV PATH=/opt/iesd/bin:$PATH
ENV STATE_DIRECTORY=/var/lib/iesd
ENV IESD_SERVICE__HOST=0.0.0.0
ENV IESD_SERVICE__PORT=9469
USER 10001:10001
VOLUME /var/lib/iesd
EXPOSE 9469
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
  CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['IESD_SERVICE__PORT'])); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["iesd"]
CMD ["run", "/etc/iesd/site.toml"]
