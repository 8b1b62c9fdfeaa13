# pylme4gm with R and lme4, on Debian 13. Build from the top of the repository:
#
#   docker build -f docker/Dockerfile -t pylme4gm .
#   docker build -f docker/Dockerfile --target test .      # runs the test suite
ARG BASE_IMAGE=debian:13-slim

FROM ${BASE_IMAGE} AS base
ENV LANG=C.UTF-8 PATH=/opt/pylme4gm/bin:$PATH
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3 r-base-core r-cran-lme4 r-cran-mass r-cran-hsaur3 r-cran-geepack r-cran-emmeans \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 analyst \
    && install -d -o analyst -g analyst /data

FROM base AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-venv python3-dev r-base-dev libtirpc-dev libffi-dev \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY docker/requirements.txt /tmp/
# The optional secrets are for a network with its own package index or certificate. They enter no layer.
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf --mount=type=secret,id=pip_cert \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
    && python3 -m venv /opt/pylme4gm \
    && pip install --no-cache-dir --requirement /tmp/requirements.txt
COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY r /src/r
COPY pylme4gm /src/pylme4gm
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf --mount=type=secret,id=pip_cert \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
    && pip install --no-cache-dir --no-deps /src \
    && pip check

FROM base AS runtime
COPY --from=build /opt/pylme4gm /opt/pylme4gm
# The image is often run as the host's user, who has no home folder in it.
ENV MPLCONFIGDIR=/tmp/matplotlib
USER analyst
WORKDIR /data
ENTRYPOINT ["pylme4gm"]
CMD ["--help"]

# The suite runs against the installed package: the source folder is not on Python's path.
FROM runtime AS test
USER root
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        git r-cran-mlmrev r-cran-haven \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY docker/requirements-test.txt /tmp/
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf --mount=type=secret,id=pip_cert \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
    && pip install --no-cache-dir --requirement /tmp/requirements-test.txt
COPY --chown=analyst:analyst . /home/analyst/source
USER analyst
WORKDIR /home/analyst/source
RUN pytest -n 2 --dist loadfile

# Last, so that it is what a build without --target makes.
FROM runtime
