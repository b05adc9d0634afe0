#!/usr/bin/env bash
# Scenario B2: a degraded group loses another drive for good. Only a backup helps.
# shellcheck source=examples/scenarios/common.bash
source "$(dirname "$0")/common.bash"

echo "Two drives die. Spares cannot stand in for data that is gone."
lunbox drive fail 1_0_3,1_0_0
lunbox clock advance 1h
lunbox wait group rg0 state=faulted
show luns/lun0/reason

echo "The group is made again on new drives, and restored from the backup."
lunbox lun destroy lun0
lunbox group destroy rg0
lunbox drive replace 1_0_0
lunbox drive replace 1_0_3
lunbox group create rg0 level=5 drives=1_0_0..1_0_3
lunbox lun create lun0 size=24M group=rg0
dd if=data of=mnt/luns/lun0 bs=1M status=none
check_data
