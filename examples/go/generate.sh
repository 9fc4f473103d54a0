#!/bin/sh
# Generates the Go stubs into gen/, with the buf that `npm ci` installs or the one on PATH.
set -e
cd "$(dirname "$0")"
PATH="$PWD/../../node_modules/.bin:$PATH" buf generate
