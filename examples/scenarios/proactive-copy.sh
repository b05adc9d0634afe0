#!/usr/bin/env bash
# A drive has too many errors, and is copied to a spare before it fails.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "Every I/O of one drive needs a retry. At 60 errors a copy starts."
lunbox group hold rg0 at=50%
lunbox drive fault 1_0_2 soft
until (($(<mnt/ctl/drives/1_0_2/errors) >= 60)); do
    check_data >/dev/null
done
lunbox wait group rg0 progress=50
show groups/rg0/state drives/1_0_2/state drives/1_0_4/state

echo "The spare takes over. The group has never been degraded."
lunbox group release rg0
lunbox wait drive 1_0_2 state=not-ready
show groups/rg0/drives
lunbox drive erase 1_0_2
check_data
