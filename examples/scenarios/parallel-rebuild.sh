#!/usr/bin/env bash
# RAID 6 loses a second drive while it rebuilds the first. The second spare joins where the first is.
level=6 members=1_0_0..1_0_5
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "A drive fails, and its spare gets to 50%."
lunbox group hold rg0 at=50%
lunbox drive fail 1_0_0
lunbox clock advance 5m
lunbox wait drive 1_0_6 progress=50

echo "A second one fails. Both spares go on together, and the second wraps round for the rest."
lunbox drive fail 1_0_1
lunbox clock advance 5m
lunbox group hold rg0 at=75%
lunbox wait drive 1_0_6 progress=75
lunbox wait drive 1_0_7 progress=25
show drives/1_0_6/progress drives/1_0_7/progress
lunbox group release rg0
lunbox wait group rg0 state=optimal
check_data
