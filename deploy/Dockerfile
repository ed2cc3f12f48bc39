# Build from the repository's root: docker build -f deploy/Dockerfile .
FROM python:3.12-slim

COPY pyproject.toml setup.py README.md /src/
COPY producers /src/producers
COPY worker /src/worker
COPY sql /src/sql
RUN pip install --no-cache-dir /src && rm -r /src
RUN useradd --uid 10001 ftsync && install -d -o ftsync -m 750 /data

# If an application also writes the database, run as the file's owner, or ftsync refuses to open it:
#   docker run --user "$(stat -c %u:%g data/app.db)" -v "$PWD/data:/data" IMAGE
USER 10001
# The folder with ftsync.toml and the databases. It must be a local disk, which WAL mode needs.
VOLUME /data
WORKDIR /data
EXPOSE 9464
ENTRYPOINT ["ftsync"]
CMD ["run", "--listen", "0.0.0.0:9464", "--log-format", "json"]
