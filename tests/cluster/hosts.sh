#!/usr/bin/env bash
# Sourced by the tests of this folder, which need root. It makes two hosts, node-a and node-b, as network namespaces
# that reach only each other, and removes them with all their processes when the test ends.
#
# Two links join them: `control` for the launcher, and `data` for the ranks' messages.
set -euo pipefail

program=$(realpath "$1")
cases=("${@:2}")
root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
folder=$(mktemp -d)
prefix=spantrain-$$
hosts=(node-a node-b)

# A run that never ends by itself, and saves only when it is told to stop.
# shellcheck disable=SC2034
endless=("$root/tests/ecosystem/tiny.yaml" --threads 1 --set eval=null --set data.validation=null
  --set checkpoint.every=0 --set 'stages=[{length: 320, steps: 1M, batch: 2, micro_batch: 1}]')

export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,tcp OMPI_MCA_btl_tcp_if_include=data OMPI_MCA_oob_tcp_if_include=control
export OMPI_MCA_mpi_yield_when_idle=1 TMPDIR=$folder

end_processes() {
  local host
  for host in "${hosts[@]}"; do ip netns pids "$prefix-$host" | xargs -r kill -KILL 2>/dev/null || true; done
}

remove_hosts() {
  local status=$? host
  end_processes
  for host in "${hosts[@]}"; do ip netns delete "$prefix-$host" || true; done
  if ((status == 0)); then rm -rf "$folder"; else echo "The logs are in $folder" >&2; fi
}

# on HOST COMMAND...
on() { "$folder/on" "$@"; }

make_hosts() {
  local host link number=0
  trap remove_hosts EXIT
  printf '%s\n' '127.0.0.1 localhost' '192.168.70.1 node-a' '192.168.70.2 node-b' >"$folder/hosts"
  cat >"$folder/on" <<END
#!/bin/sh
exec ip netns exec "$prefix-\$1" unshare --uts sh -c \\
  'hostname "\$0" && mount --bind "$folder/hosts" /etc/hosts && exec "\$@"' "\$@"
END
  chmod +x "$folder/on"
  for host in "${hosts[@]}"; do
    ip netns add "$prefix-$host"
    ip -n "$prefix-$host" link set lo up
  done
  for link in control data; do
    ip -n "$prefix-node-a" link add name $link type veth peer name $link netns "$prefix-node-b"
    ip -n "$prefix-node-a" address add "192.168.7$number.1/24" dev $link
    ip -n "$prefix-node-b" address add "192.168.7$number.2/24" dev $link
    for host in "${hosts[@]}"; do ip -n "$prefix-$host" link set dev $link up; done
    number=$((number + 1))
  done
}

# set_link control|data up|down
set_link() { ip -n "$prefix-node-b" link set dev "$1" "$2"; }

# The process of the rank on a host.
rank_on() {
  local process
  for process in $(ip netns pids "$prefix-$1"); do
    if [[ /proc/$process/exe -ef $program ]]; then echo "$process"; fi
  done
}

no_rank_is_left() { [[ -z $(rank_on node-a)$(rank_on node-b) ]]; }

fail() {
  echo "FAILED: $1. The job's log ends with:" >&2
  tail -n 20 "$log" >&2
  exit 1
}

# await COMMAND... Fails after two minutes, which only a hang takes.
await() {
  local limit=$((SECONDS + 120))
  until "$@"; do
    ((SECONDS < limit)) || fail "waited in vain for: $*"
    sleep 0.2
  done
}

says() { grep -qs -- "$1" "$log"; }
must_say() { says "$1" || fail "the log does not say '$1'"; }
is_training() { [[ -s $run/metrics.jsonl ]]; }

# Calls the functions that the command line names, or else all of these. Each has its own $run and $log.
run_cases() {
  local name
  ((${#cases[@]})) || cases=("$@")
  for name in "${cases[@]}"; do
    run=$folder/$name log=$folder/$name.log
    "$name"
    echo "ok: ${name//_/ }"
  done
}
