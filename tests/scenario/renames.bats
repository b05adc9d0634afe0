#!/usr/bin/env bats
# New names for what is in use.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "a LUN is renamed while it is open, and keeps its wwn and its data" {
    up_raid 5 3
    fill
    local wwn inode
    wwn=$(attribute luns/lun0/wwn) inode=$(stat -c %i "$LUN")
    [[ $wwn =~ ^3[0-9a-f]{15}$ ]] || fail "$wwn is no wwn"
    exec 7<>"$LUN"
    ctl 'lun rename lun0 to=db' 'lun create lun0 size=1M group=rg0' 'fs create files'
    LUN=$MNT/luns/db
    printf new >&7
    printf new | write_at model 0
    ctl 'lun expand db size=9M'
    same "$(stat -L -c '%s %i' /dev/fd/7)" "$((9 * M)) $inode"
    chmod 640 /dev/fd/7
    is luns/db/mode 640
    is luns/lun0/mode 600
    fails 'LUN db is open' lunbox lun destroy db
    exec 7>&-
    fails 'LUN lun0 exists already' lunbox lun rename db to=lun0
    fails 'fs files exists already' lunbox lun rename db to=files
    fails 'there is no LUN other' lunbox lun rename other to=more
    contains "$(attribute events)" 'lun db renamed from lun0'
    crash
    up
    is luns/db/wwn "$wwn"
    lacks "$(attribute luns/lun0/wwn)" "$wwn"
    intact
}

@test "a group is renamed in the middle of a rebuild, whose job goes on under the new name" {
    up_raid 5 3 1
    fill
    ctl 'group hold rg0 at=50%' 'drive fail 0_0_5' 'clock advance 5m'
    await job 1 state=held
    restart
    cp array/state/jobs jobs
    ctl 'group rename rg0 to=fast'
    absent "$CTL/groups/rg0"
    is luns/lun0/group fast
    is jobs/1/target fast
    crash
    cp jobs array/state/jobs # as if the crash had come just after the commit
    up
    is jobs/1/target fast
    ctl 'group release fast'
    await job 1 state=done
    same "$(last_job)" 1
    ctl 'group rename fast to=slow' 'drive pull 0_0_4'
    under_former_name=$(attribute events | sed -n '/slow renamed from/,$p' | grep -c ' group fast ') || true
    same "$under_former_name" 0
    intact
}

@test "a pool's groups follow its name, and a consistency group's snapshots that of their LUN" {
    up_with_pool
    fill
    ctl 'consistency-group create all luns=lun0' 'consistency-group snapshot all as=monday' \
        'lun snapshot lun0 as=plain' 'pool rename pool0 to=gold' 'lun rename lun0 to=db'
    LUN=$MNT/luns/db
    is pools/gold/groups gold.0
    is luns/db/pool gold
    same "$(cd "$MNT/luns" && echo *)" 'db monday.db plain'
    is luns/plain/origin db
    fails 'named after its pool' lunbox group rename gold.0 to=other
    fails 'more than 63 characters' lunbox lun rename db "to=$(printf 'x%.0s' {1..60})"
    stamp 0 x
    restart
    ctl 'consistency-group restore all from=monday'
    intact
}

@test "a file system is renamed with a file open and a record running" {
    up_with 'fs create old' 'fs create other' 'fs record old on'
    echo first >"$MNT/fs/old/file"
    exec 7>>"$MNT/fs/old/file"
    ctl 'fs rename old to=new'
    absent "$MNT/fs/old"
    echo second >&7
    exec 7>&-
    same "$(<"$MNT/fs/new/file")" $'first\nsecond'
    fails 'fs other exists already' lunbox fs rename new to=other
    echo third >"$MNT/fs/new/file"
    restart
    is fs/new/record on
    same "$(<"$MNT/fs/new/file") $(cd "$LUNBOX_DIR/fs" && echo *)" 'third new other'
    echo risky >>"$MNT/fs/new/file"
    ctl 'fs rename new to=last' 'fs crash last' 'fs online last'
    same "$(<"$MNT/fs/last/file")" third
}

@test "a mounted LUN is found by its new name, even when another has taken the old one" {
    needs_root 'loop devices'
    up_raid 5 3
    lunbox mount lun0 first --mkfs ext4
    ctl 'lun rename lun0 to=between' 'lun rename between to=old' 'lun create lun0 size=8M group=rg0'
    lunbox mount lun0 second --mkfs ext4
    is luns/old/mounted "$WORK/first"
    is luns/lun0/mounted "$WORK/second"
    ctl 'lun expand old size=12M'
    same "$(blockdev --getsize64 "$(attribute luns/old/device)")" $((12 * M))
    lunbox unmount old
    is luns/lun0/mounted "$WORK/second"
    lunbox unmount lun0
    lunbox mount lun0 first
    is luns/lun0/mounted "$WORK/first"
    absent "$LUNBOX_DIR/renamed"
}
