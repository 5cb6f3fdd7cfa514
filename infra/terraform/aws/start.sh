#!/bin/sh
# The container's command. ECS cannot mount a file, so the config comes in the environment.
set -eu

printf '%s' "$MUSTER_CONFIG" >muster.toml
# One of several replicas is reached at its own address, which is known only now.
MUSTER_ADVERTISE=${MUSTER_ADVERTISE:-"http://$(hostname -i | grep -oE '[0-9]+(\.[0-9]+){3}' | head -n 1):7400"}
export MUSTER_ADVERTISE
exec muster run
