# From the root of the checkout: docker build -f deploy/Dockerfile -t lildask:0.1.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY lildask /src/lildask
RUN python -m venv /opt/lildask
RUN /opt/lildask/bin/pip install --no-cache-dir "/src[s3,gcs,azure,notebook]"

RUN useradd --create-home --uid 1000 lildask
USER 1000
WORKDIR /home/lildask
ENV PYTHONUNBUFFERED=1 PATH=/opt/lildask/bin:$PATH NUMBA_CACHE_DIR=/home/lildask/.cache/numba
# Keeps a chunk's freed memory for the next. See docs/reference/clusters.md.
ENV MALLOC_TOP_PAD_=67108864

# The cache is keyed by CPU: a node of another kind compiles again at first use.
RUN /opt/lildask/bin/python -m lildask.solver.warm_up

CMD ["lildask", "--help"]
