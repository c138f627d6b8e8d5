#!/usr/bin/env bash
# Runs the five jobs on the examples, through spark-submit.
#   demo.sh FOLDER    a folder that the workers see too
set -euo pipefail

out="$(realpath "${1:?name a folder for the results}")"
cd "$(dirname "$0")/.."

submit() {
  echo "== $*" >&2
  spark-submit --master "spark://${SPARK_MASTER_HOST:-127.0.0.1}:${SPARK_MASTER_PORT:-7077}" \
    --properties-file conf/standalone.properties "jobs/$1.py" "${@:2}"
}

submit rf examples/run1.t examples/run2.t -o "$out/rf.npy"
submit prune examples/megatree.nwk --taxa examples/taxa.txt -o "$out/pruned.nwk"
submit nj examples/alignment.fasta --bootstrap 20 --seed 1 -o "$out/nj.nwk"
submit mp examples/alignment.fasta --iterations 2 --width 2 --seed 1 -o "$out/mp.nwk"
submit ml examples/alignment.fasta --iterations 2 --width 2 --seed 1 -o "$out/ml.nwk"
echo "The results are in $out." >&2
