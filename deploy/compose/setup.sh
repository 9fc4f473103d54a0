#!/bin/sh
# Gives the sites of docker-compose.yml their certificates, an operator's token and the example adapters.
# Usage: setup.sh SITES CENTRAL [MACHINE | vessel-<imo>]...
# Each name is a folder in SITES, and a host on the compose network. A folder that has a certificate is left alone.
set -eu
here=$(dirname "$0")
sites=$1
central=$sites/$2
shift

for name in "$@"; do
  root=$sites/$name
  [ -f "$root/tls/site.crt" ] && continue
  case $name in
    "$1") fairlead cert init --root "$root" --site central --host "$name" ;;
    vessel-*) fairlead cert issue "vessel:${name#vessel-}" --root "$central" --out "$root/tls" --host "$name" ;;
    # A further machine of a cluster shares Central's config/, so it needs only a certificate.
    *) fairlead cert issue central --root "$central" --out "$root/tls" --host "$name" && continue ;;
  esac
  mkdir -p "$root/config/drex-shared/adapters"
  cp "$here"/adapters/*.json "$root/config/drex-shared/adapters/"
  (umask 077 && fairlead token create operator --root "$root" --role admin >"$root/config/operator.token")
done

if [ -n "${OWNER:-}" ]; then chown -R "$OWNER" "$sites"; fi
