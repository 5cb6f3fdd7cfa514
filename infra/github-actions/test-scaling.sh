#!/usr/bin/env bash
# Starts Muster on the fake provider, posts events, and checks the calls that the provider got.
# Usage: test-scaling.sh [MUSTER_BINARY]. It needs curl and jq. Put your own cases at the end.
set -euo pipefail

log=$(mktemp)
"${1:-muster}" run --config "$(dirname "$0")/muster.toml" 2>"$log" &
muster=$!
trap 'kill "$muster" 2>/dev/null && wait "$muster"; rm -f "$log"' EXIT

fail() {
  printf "FAILED: %s\nMuster's log:\n" "$1" >&2
  cat "$log" >&2
  exit 1
}

# eventually COMMAND...: tries it until it succeeds, for 30 s at most.
eventually() {
  local deadline=$((SECONDS + 30))
  until "$@"; do
    kill -0 "$muster" 2>/dev/null || fail "Muster has stopped"
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

api() {
  curl --silent --show-error --fail-with-body --max-time 10 --noproxy '*' "$MUSTER_URL$1" "${@:2}"
}

# post JSON: one event, or an array of them.
post() {
  local answer
  answer=$(api /v1/events --data "$1") || fail "$1 was refused: $answer"
}

holds() { api "$1" | jq --exit-status "$2" >/dev/null; }

# expect WHAT PATH FILTER: waits until the jq filter is true of the answer.
expect() {
  eventually holds "$2" "$3" || fail "$1: $3 is not true of $(api "$2")"
  echo "ok: $1"
}

listening() { MUSTER_URL=$(grep -m1 -oE 'http://127\.0\.0\.1:[0-9]+' "$log"); }
eventually listening || fail "Muster did not start"
export MUSTER_URL

launches='[.calls[] | select(.op == "launch") | .count] | add'

expect "an idle pool launches nothing" /v1/pools/emails/fake '.calls == []'

# To test your producer, run it against $MUSTER_URL in place of `post`.
post '{"queue":"emails","count":8}'
expect "8 tasks launch 2 workers of 4 slots" /v1/pools/emails/fake "$launches == 2"

post '{"queue":"emails","count":1000}'
expect "a flood is held at max" /v1/pools/emails '.reason.code == "at_max"'
expect "no more than max are launched" /v1/pools/emails/fake "$launches == 5"

post '{"queue":"reports","count":100}'
expect "a fleet grows to max in one step" /v1/pools/reports/fake \
  '[.calls[] | select(.op == "resize") | .count] == [3]'
