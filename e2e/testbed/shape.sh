# shellcheck shell=bash disable=SC2034
# What the control plane and the nodes share: the address plan, and how programs are started and awaited.

nodes=(1 2 3)
state=$TESTBED_STATE

# Host 1 on the bridge is the control plane, and host 1N is node N.
if [[ $TESTBED_FAMILY == 6 ]]; then
  host_address() { echo "fd77::$1"; }
  node_pod_range() { echo "fd77:1:0:$1::/64"; }
  host_prefix=64 pod_range=fd77:1::/48 service_range=fd77:2::/112 api_server='https://[fd77::1]:6443'
else
  host_address() { echo "10.77.0.$1"; }
  node_pod_range() { echo "10.78.$1.0/24"; }
  host_prefix=24 pod_range=10.78.0.0/16 service_range=10.79.0.0/16 api_server=https://10.77.0.1:6443
fi
control_plane=$(host_address 1)

# start LOG COMMAND...
start() {
  local log=$1
  shift
  "$@" </dev/null >>"$state/logs/$log.log" 2>&1 &
}

# await WHAT COMMAND...
await() {
  local what=$1 deadline=$((SECONDS + 180))
  shift
  until "$@" &>/dev/null; do
    if ((SECONDS > deadline)); then
      echo "The test bed gave up waiting for $what." >&2
      exit 1
    fi
    sleep 0.2
  done
}

# Nothing else is on these links, so the wait for duplicate IPv6 addresses is only a delay.
skip_duplicate_address_detection() {
  if [[ $TESTBED_FAMILY == 6 ]]; then
    sysctl -q net.ipv6.conf.all.accept_dad=0 net.ipv6.conf.default.accept_dad=0
  fi
}

# Routes each node's pod range through that node, except the range of node $1.
route_pod_ranges() {
  local node
  for node in "${nodes[@]}"; do
    if [[ $node != "$1" ]]; then
      ip route add "$(node_pod_range "$node")" via "$(host_address "1$node")"
    fi
  done
}
