#!/bin/bash
# Asks Muster for /healthz, on MUSTER_PORT or 7400. Bash does it, which keeps curl out of the image.
set -euo pipefail

exec 3<>"/dev/tcp/127.0.0.1/${MUSTER_PORT:-7400}"
printf 'GET /healthz HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n' >&3
read -r -t 3 _ status _ <&3
[[ $status == 200 ]]
