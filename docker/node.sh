#!/usr/bin/env bash
# Runs or checks one node of a standalone cluster, from the pyspark package.
#   node.sh master | worker | check-master | check-worker
set -euo pipefail

export SPARK_MASTER_HOST="${SPARK_MASTER_HOST:-127.0.0.1}"
export SPARK_MASTER_PORT="${SPARK_MASTER_PORT:-7077}"
export SPARK_MASTER_WEBUI_PORT="${SPARK_MASTER_WEBUI_PORT:-8080}"
export SPARK_WORKER_WEBUI_PORT="${SPARK_WORKER_WEBUI_PORT:-8081}"
# Spark's default is inside its own folder, which may be read-only.
export SPARK_WORKER_DIR="${SPARK_WORKER_DIR:-${TMPDIR:-/tmp}/spark-worker}"
export SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false ${SPARK_MASTER_OPTS:-}"
export SPARK_SCALA_VERSION="${SPARK_SCALA_VERSION:-2.13}"

# Succeeds if this node's status page has a value for the field.
has() {
  python - "$1" "$2" <<'PYTHON'
import http.client, json, sys
connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=4)
connection.request("GET", "/json/")
sys.exit(not json.load(connection.getresponse()).get(sys.argv[2]))
PYTHON
}

case "${1:-}" in
  master) exec spark-class org.apache.spark.deploy.master.Master ;;
  worker)
    exec spark-class org.apache.spark.deploy.worker.Worker \
      "spark://$SPARK_MASTER_HOST:$SPARK_MASTER_PORT"
    ;;
  check-master) has "$SPARK_MASTER_WEBUI_PORT" url ;;
  check-worker) has "$SPARK_WORKER_WEBUI_PORT" masterurl ;; # set once it has registered
  *)
    echo "usage: $0 master | worker | check-master | check-worker" >&2
    exit 2
    ;;
esac
