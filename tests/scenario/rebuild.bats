#!/usr/bin/env bats
# Rebuilds and verifies as jobs.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Fails 0_0_4 of a full LUN and holds its rebuild there. Sets JOB.
hold_rebuild_at() { # PERCENT
    fill
    ctl "group hold rg0 at=$1%" 'drive fail 0_0_4' 'clock advance 5m'
    JOB=$(last_job)
    await job "$JOB" state=held
}

@test "a hold stops a rebuild at exactly that point until release" {
    up_raid 6 6 1
    hold_rebuild_at 37
    is groups/rg0/state rebuilding
    is groups/rg0/progress 37
    is "jobs/$JOB/kind" rebuild
    is "jobs/$JOB/progress" 37
    is drives/0_0_10/progress 37
    contains "$(lunbox status)" 'rebuilding: 37%'
    fails 'is past 10% already' lunbox group hold rg0 at=10%
    put "$M" $((6 * M))
    intact

    ctl 'group hold rg0 at=80%'
    await group rg0 progress=80
    ctl 'group release rg0'
    await job "$JOB" state=done
    is groups/rg0/state optimal
    verifies_clean
    ctl 'drive pull 0_0_5,0_0_6'
    intact
}

@test "a rebuild covers written space only" {
    up
    truncate -s 4M model
    fill
    ctl 'drive fail 0_0_4' 'clock advance 5m'
    await_optimal
    between "$(attribute groups/rg0/rebuilt)" "$M" $((2 * M))
    ctl 'drive pull 0_0_5,0_0_6'
    intact
}

@test "a second RAID 6 rebuild joins the first and wraps round" {
    up_raid 6 6 2
    hold_rebuild_at 50
    ctl 'drive fail 0_0_7' 'clock advance 5m'
    is drives/0_0_10/state rebuilding
    is drives/0_0_11/state rebuilding
    is drives/0_0_10/progress 50
    is drives/0_0_11/progress 0
    put $((3 * M)) $((2 * M))
    ctl 'group release rg0'
    await_optimal
    verifies_clean
    ctl 'drive pull 0_0_5,0_0_6'
    intact
}

@test "a rebuild resumes by itself after kill -9" {
    up_raid 5 4 1
    hold_rebuild_at 50
    put $((3 * M)) $((2 * M))
    crash
    up
    await job "$JOB" state=held progress=50
    ctl 'group set rg0 rate=low' 'group release rg0'
    crash
    up
    await_optimal
    verifies_clean
    ctl 'drive pull 0_0_5'
    intact
}

@test "a spare that fails in mid-rebuild is replaced by one other" {
    up_raid 5 3 3
    hold_rebuild_at 50
    ctl 'drive fail 0_0_7' 'group release rg0'
    is groups/rg0/state degraded
    ctl 'clock advance 5m'
    await_optimal
    is groups/rg0/drives '0_0_8 0_0_5 0_0_6'
    is drives/0_0_9/state unbound
    ctl 'drive pull 0_0_5'
    intact
}

@test "a rebuild that loses a source stands still, ignores blank drives, and goes on when it returns" {
    up_raid 5 3 1
    hold_rebuild_at 50
    ctl 'drive pull 0_0_5' 'group release rg0' 'drive add 1_0_0 size=256M' 'clock advance 1h'
    is groups/rg0/state faulted
    await job "$JOB" state=paused progress=50
    is drives/1_0_0/state unbound
    ctl 'drive insert 0_0_5'
    await_optimal
    verifies_clean
    intact
}

@test "a rebuild can be paused and resumed, also across a restart, but not cancelled" {
    up_raid 5 3 1
    hold_rebuild_at 25
    ctl "job pause $JOB" 'group release rg0'
    lunbox wait idle
    fails 'cannot be cancelled' lunbox job cancel "$JOB"
    restart
    is "jobs/$JOB/state" paused
    is groups/rg0/state rebuilding
    tell "jobs/$JOB/control" resume
    await job "$JOB" state=done progress=100
    restart
    is "jobs/$JOB/state" 'done'
    intact
}

@test "a verify can be paused and cancelled, and another then runs" {
    up_raid 6 4
    truncate -s 48M model
    ctl 'lun expand lun0 size=48M' 'group set rg0 rate=low'
    fill
    ctl 'group verify rg0' 'job pause 1'
    is jobs/1/kind verify
    is jobs/1/state paused
    ctl 'job cancel 1'
    is jobs/1/state cancelled
    fails 'job 1' lunbox job resume 1
    ctl 'group set rg0 rate=max'
    same "$(lunbox group verify rg0)" job=2
    lunbox wait idle
    is jobs/2/state 'done'
}
