#!/usr/bin/env bats
# Faults on single paths of a LUN.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

through() { # PATH
    read_at "$MNT/paths/$1/lun0" 0 4096 | cmp - <(read_at model 0 4096)
}

has_hits() { # FAULT COUNT
    attribute luns/lun0/faults | grep -qx "$1 hits=$2"
}

@test "an error on one path spares the others, and luns/ goes round it until none is left" {
    up_raid 5 3
    fill
    ctl 'lun fault lun0 error path=a'
    fails "$EIO" read_at "$MNT/paths/a/lun0" 0 4096
    through b
    is luns/lun0/failovers 0
    local through_a
    through_a=$(attribute sps/a/requests)
    put 0 4096 conv=fsync
    intact_at 0 4096
    is sps/a/requests "$through_a"
    is luns/lun0/failovers 3
    attribute metrics | grep -x 'lunbox_lun_failovers_total{lun="lun0"} 3'
    ctl 'lun fault lun0 soft' 'sp fail b'
    fails "$EIO" read_at "$LUN" 0 4096
    ctl 'sp boot b' 'lun fault lun0 error path=b errno=ETIMEDOUT'
    restart
    fails 'timed out' read_at "$LUN" 0 4096
    ctl 'lun heal lun0 path=a'
    through a
    intact
    same "$(attribute luns/lun0/faults | sed 's/ hits.*//' | xargs)" 'soft error path=b errno=ETIMEDOUT'
    fails 'is on every path' lunbox lun fault lun0 media path=a
    fails 'there is no controller c' lunbox lun fault lun0 error path=c
    same "$(lunbox complete -- lun fault lun0 error path=b)" path=b
}

@test "luns/ passes over a stalled path, and waits only if it is the last" {
    up_raid 5 3
    fill
    ctl 'lun fault lun0 stall path=a delay=1m'
    through a 3>&- &
    local held=$!
    eventually has_hits 'stall path=a delay=60000ms' 1
    intact_at 0 4096
    ctl 'clock advance 1m'
    wait "$held"
    is luns/lun0/faults ''
    ctl 'lun fault lun0 stall path=b' 'lun fault lun0 error path=a'
    intact_at 0 4096 3>&- &
    held=$!
    eventually has_hits 'stall path=b' 1
    ctl 'lun heal lun0 path=b'
    wait "$held"
}

@test "a slow path delays only what goes through it, and a fault of the LUN is met once on any" {
    up_raid 5 3
    fill
    ctl 'lun fault lun0 slow path=b delay=1ms' 'lun fault lun0 soft'
    intact_at 0 4096
    has_hits 'slow path=b delay=1ms' 0
    through b
    ctl 'lun fault lun0 error path=a'
    intact_at 0 4096
    has_hits 'slow path=b delay=1ms' 2
    has_hits soft 3
}

@test "luns/ finds the one path that works among many controllers" {
    up_raid 5 3
    fill
    ctl 'sp add'
    local path
    for path in a b c; do ctl "lun fault lun0 error path=$path"; done
    put 0 4096
    intact
    through d
    ctl 'sp fail d'
    fails "$EIO" read_at "$LUN" 0 4096
}
