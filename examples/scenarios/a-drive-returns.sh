#!/usr/bin/env bash
# Scenario A: a drive is away for a moment, and gets only what was written without it.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "A drive is pulled, and 1M of the LUN's 24M is written."
lunbox drive pull 1_0_3
write_mib 4 1
lunbox cache flush
lunbox wait group rg0 state=degraded

echo "It comes back in another slot."
lunbox drive insert 1_0_20 from=1_0_3
lunbox wait group rg0 state=optimal
show groups/rg0/drives groups/rg0/rebuilt
check_data
