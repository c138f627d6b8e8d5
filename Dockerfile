# One image for the master, the workers and the demo of docker-compose.yml.
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 phylospark \
    && install -d -o phylospark -g phylospark /data

WORKDIR /opt/phylospark
COPY . .
RUN pip install --no-cache-dir --constraint constraints.txt ".[s3]"

USER phylospark
CMD ["phylospark", "--help"]
