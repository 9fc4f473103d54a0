#!/bin/sh
# Generates the Python stubs into gen/. First: pip install -r requirements.txt
set -e
cd "$(dirname "$0")"
mkdir -p gen
"${PYTHON:-python3}" -m grpc_tools.protoc -I ../../proto \
  --python_out=gen --pyi_out=gen --grpc_python_out=gen ../../proto/fairlead/v1/*.proto
