#!/bin/bash
# The rate of `ringlb lookup --keys`, from the program's start to its end. Fails below the target.
set -euo pipefail
export LC_ALL=C

ringlb=$1 keys=5000000 target=1000000 status=0
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

configure() {
	echo 'services: [{name: web, address: 192.0.2.10, port: 80, backends: ['
	for ((n = 1; n <= $1; n++)); do
		echo "  {address: 10.0.$((n / 256)).$((n % 256)), zone: zone-$((n % 3))},"
	done
	echo '  ]}]'
}

measure() {
	local backends=$1 start rate verdict=met
	shift
	configure "$backends" >"$folder/ringlb.yaml"
	start=${EPOCHREALTIME/./}
	"$ringlb" lookup -c "$folder/ringlb.yaml" web --keys "$folder/keys" "$@" >/dev/null
	rate=$((keys * 1000000 / (${EPOCHREALTIME/./} - start)))
	((rate >= target)) || verdict=MISSED status=1
	printf '%8d  %-28s %13d  %d: %s\n' "$backends" "$*" "$rate" "$target" "$verdict"
}

seq "$keys" | sed 's/^/user:/' >"$folder/keys"
printf '\nlookup --keys, %d different keys\n' "$keys"
printf 'backends  %-28s keys a second  target\n' options
measure 100
measure 100 --json
measure 100 --summary
measure 100 --replicas 3
measure 1000 --replicas 3 --spread-zones
exit "$status"
