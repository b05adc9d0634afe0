#!/usr/bin/env bash
# Scenario B3: a whole enclosure loses power. Its group comes back with no rebuild.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "With a write still in the cache, the enclosure is switched off for an hour."
lunbox cache set max-age=1h
write_mib 4 1
lunbox enclosure off 1_0
lunbox clock advance 1h
lunbox wait lun lun0 state=offline
show groups/rg0/state cache/dirty

echo "It is switched on again."
lunbox enclosure on 1_0
lunbox wait group rg0 state=optimal rebuilt=0
check_data
