#!/usr/bin/env bash
# Scenario B1: a degraded group loses another drive for a while. It is offline, and loses nothing.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "A drive fails. With a write still in the cache, a second one is pulled."
lunbox cache set max-age=1h
lunbox drive fail 1_0_3
write_mib 4 1
lunbox drive pull 1_0_0
lunbox wait lun lun0 state=offline
show groups/rg0/state cache/dirty

echo "The pulled drive is put back."
lunbox drive insert 1_0_0
lunbox wait group rg0 state=degraded
check_data
