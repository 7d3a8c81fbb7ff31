# One image for `syspool server`, `syspool worker` and the other commands. From the project's root:
#   docker build -f deploy/Dockerfile -t syspool:0.1.0 .

FROM python:3.13-slim AS build
ARG VENV=/opt/syspool
WORKDIR /src

# The dependencies have a layer of their own, which a change of the source does not rebuild.
COPY pyproject.toml constraints.txt ./
COPY deploy/image_requirements.py deploy/
RUN python -m venv "$VENV" \
    && python deploy/image_requirements.py > requirements.txt \
    && "$VENV/bin/pip" install --no-cache-dir --only-binary :all: -c constraints.txt -r requirements.txt

COPY README.md LICENSE ./
COPY cli cli
COPY compiler compiler
COPY playbooks playbooks
COPY protocol protocol
COPY server server
COPY worker worker
RUN "$VENV/bin/pip" install --no-cache-dir --no-deps .

FROM python:3.13-slim
COPY --from=build /opt/syspool /opt/syspool
ENV PATH=/opt/syspool/bin:$PATH HOME=/tmp
USER 10001:10001
EXPOSE 8082 9090
ENTRYPOINT ["syspool"]
CMD ["--help"]
