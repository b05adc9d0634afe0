#!/usr/bin/env bats
# Managing relocation: its status, its terms, its days and the array-wide pause; and flash4.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# At 02:00 on Monday, with lun0 on SAS and due to move up to flash.
up_with_moves() {
    up_with_pool
    BEGUN=$(attribute clock/now)
    is pools/pool0/status not-applicable
    ctl 'clock advance 2h' 'lun set lun0 tiering=lowest' 'drive add 0_1_0,0_1_1 type=flash size=128M' \
        'pool expand pool0 drives=0_1_0,0_1_1 raid=10:1+1'
    fill
    ctl 'lun set lun0 tiering=highest' 'clock advance 1h'
    is pools/pool0/planned $((8 * M))
}

# In seconds since the clock was paused, which is a moment after it started.
time_of() { # ATTRIBUTE
    lunbox pool show pool0 --json | jq --arg key "$1" ".[\$key] | if . then . - $BEGUN | round else . end"
}

run_is() { # STATUS START END
    await idle
    same "$(attribute pools/pool0/status) $(time_of last-start) $(time_of last-end)" "$*"
}

@test "the whole array pauses, and a relocation has a status and an end (FAST, 1.6.2 and 1.6.3)" {
    up_with_moves
    run_is not-started null null
    is fast-vp/planned $((8 * M))
    ctl 'fast-vp pause' 'pool relocate pool0 rate=low for=30m'
    restart
    run_is paused 10800 null
    is fast-vp/state paused
    contains "$(lunbox export)" 'fast-vp pause'
    same "$(time_of until)" 12600
    is pools/pool0/rate medium
    ctl 'clock advance 1h' 'fast-vp resume'
    run_is out-of-time 10800 12600
    ctl 'fast-vp pause' 'pool relocate pool0' 'clock advance 1m' 'pool stop pool0' 'fast-vp resume'
    run_is stopped 14400 14460
    is pools/pool0/moved 0
    ctl 'fast-vp pause' 'pool relocate pool0' 'clock advance 1m' 'fast-vp resume'
    run_is completed 14460 14520
    is pools/pool0/moved $((8 * M))
    restart
    run_is completed 14460 14520
    contains "$(attribute metrics)" 'lunbox_pool_relocation_status{pool="pool0",status="completed"} 1'
    fails 'more than 0' lunbox pool relocate pool0 for=0
    intact
}

@test "fast-vp pause returns only after the step under way" {
    up_with_moves
    locate 0
    ctl 'cache drop' "drive fault $SLOT stall op=read" 'pool relocate pool0'
    eventually grep 'hits=[1-9]' "$CTL/drives/$SLOT/faults"
    in_background sh -c 'lunbox fast-vp pause && test -e healing'
    await fast-vp state=paused
    await job "$(last_job)" state=paused
    touch healing
    ctl "drive heal $SLOT"
    wait $!
    intact
}

@test "the window opens only on the pool's days, and a lost sector fails the run (FAST, 1.6.2 and 1.6.3)" {
    up_with_moves
    tell pools/pool0/days sat..MON,wed
    is pools/pool0/days mon,wed,sat,sun
    await pool pool0 days=wed,sat..mon
    for days in '' monday mon..x 'mon,'; do
        exits 2 'days of the week' lunbox pool set pool0 "days=$days"
    done
    ctl 'pool set pool0 days=wed' 'clock advance 61h'
    restart
    run_is not-started null null
    locate 0
    ctl "drive pull $(attribute groups/pool0.0/drives | tr ' ' '\n' | grep -vxF -m1 "$SLOT")" 'spares set delay=1w'
    corrupt 0
    ctl 'cache drop'
    fails "$EIO" read_at "$LUN" 0 512
    ctl 'clock advance 1h'
    run_is failed $((65 * 3600)) $((65 * 3600))
    is pools/pool0/moved $((4 * M))
}

@test "flash4 is only for pools that are all flash (FAST, 1.3.3.1)" {
    up_with 'drive add 1_0_0..1_0_3 type=flash4 size=128M' 'drive add 1_0_4,1_0_5 type=flash2 size=128M' \
        'drive add 1_0_6,1_0_7 size=128M' 'pool create pool0 drives=1_0_0,1_0_1,1_0_4,1_0_5 raid=10:1+1 slice=4M'
    fails 'all flash' lunbox pool expand pool0 drives=1_0_6,1_0_7 raid=10:1+1
    fails 'all flash' lunbox pool create pool1 drives=1_0_2,1_0_3,1_0_6,1_0_7 raid=10:1+1 slice=4M
    fails 'is flash4' lunbox fast-cache create drives=1_0_2,1_0_3
    restart
    is drives/1_0_0/type flash4
    contains "$(attribute pools/pool0/tiers)" extreme
}
