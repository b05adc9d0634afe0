#!/usr/bin/env bash
# Scenario C: a drive stays away for five minutes, and a spare takes its place for good.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "A drive is pulled. Five minutes later a spare is being rebuilt."
lunbox group hold rg0 at=50%
lunbox drive pull 1_0_3
lunbox clock advance 5m
lunbox wait group rg0 progress=50
show groups/rg0/drives

echo "The old drive returns too late, and is now a spare itself."
lunbox drive insert 1_0_3
lunbox wait drive 1_0_3 state=unbound
lunbox group release rg0
lunbox wait group rg0 state=optimal
check_data
