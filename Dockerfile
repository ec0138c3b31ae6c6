FROM python:3.11-slim AS build
# requirements-dask.txt gives an image that can also run a Dask scheduler or worker, or use them.
ARG REQUIREMENTS=requirements.txt
WORKDIR /src
COPY requirements.txt requirements-dask.txt ./
RUN python -m venv /opt/sketchls
RUN /opt/sketchls/bin/pip install --no-cache-dir --only-binary :all: --no-deps -r $REQUIREMENTS
COPY pyproject.toml README.md LICENSE ./
COPY solver solver
COPY app app
COPY sketchls sketchls
RUN /opt/sketchls/bin/pip install --no-cache-dir --no-deps . \
    && /opt/sketchls/bin/pip check \
    && /opt/sketchls/bin/pip uninstall --yes pip setuptools

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home --home-dir /tmp sketchls && install -d -o sketchls -m 700 /data
COPY --from=build /opt/sketchls /opt/sketchls
# Kernels are compiled for the processor that runs them, so they are cached in the volume and not in the image.
ENV PATH=/opt/sketchls/bin:$PATH \
    NUMBA_CACHE_DIR=/data/kernels \
    SKETCHLS_DATA_DIR=/data \
    SKETCHLS_HOST=0.0.0.0 \
    SKETCHLS_PORT=8000
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['SKETCHLS_PORT'])); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["sketchls", "serve"]
