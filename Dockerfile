# One image for the plant server and the agents. It holds no scenario and no key:
# see .dockerignore. The base needs Python 3.11 or later, with pip.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

COPY constraints.txt /opt/passigrid/
RUN python3 -m pip install --no-cache-dir --constraint /opt/passigrid/constraints.txt \
    bottle clarabel cvxpy defusedxml jinja2 matplotlib msgpack numpy openpyxl pydantic pyzmq rich scipy typer tzdata waitress

COPY . /opt/passigrid/
RUN chmod -R a+rX /opt/passigrid && python3 -m compileall -q /opt/passigrid

ENV PYTHONPATH=/opt/passigrid PYTHONUNBUFFERED=1 HOME=/tmp MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
ENTRYPOINT ["python3", "-m", "passigrid"]
