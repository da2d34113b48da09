#!/bin/sh
# Writes Python for Ignite's API to a folder. It needs: pip install grpcio grpcio-tools
set -eu
mkdir -p "${1:?usage: generate.sh FOLDER}"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/../../proto"
"${PYTHON:-python3}" -m grpc_tools.protoc -I. --python_out="$out" --pyi_out="$out" \
    --grpc_python_out="$out" ignite/v1/*.proto
