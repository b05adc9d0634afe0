#!/usr/bin/env bats
# Sparing by bus and zone, copying back, service requests and notify=.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

up_under() { # RULES LEVEL MEMBERS SPARES
    up_with "spares set rules=$1" "drive add $3,$4 size=256M" "group create rg0 level=$2 drives=$3" \
        'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
}

spare_out() { # SLOTS
    ctl "drive fail $1" 'clock advance 5m'
    await idle
}

service_events() {
    attribute events | cut -d' ' -f3- | grep '^[a-z]* service ' || true
}

@test "a preferred spare stays, and a regular one is copied back from" {
    up_under bus 5 1_0_0,2_0_0,3_0_0 1_5_0,2_0_1,4_0_0
    is spares/coverage $'1_0_0 1_5_0 3\n2_0_0 2_0_1 3\n3_0_0 4_0_0 3'
    spare_out 1_0_0
    spare_out 3_0_0
    is groups/rg0/drives '1_5_0 2_0_0 4_0_0'
    lacks "$(attribute events)" urgent
    restart
    ctl 'drive replace 1_0_0' 'drive replace 3_0_0'
    await idle
    is groups/rg0/drives '1_5_0 2_0_0 3_0_0'
    is drives/4_0_0/state unbound
    verifies_clean
    intact
}

@test "a non-preferred spare is urgent until the data has been copied back" {
    up_under zone 5 1_0_0,1_0_15,1_0_30 1_0_16,1_0_17
    spare_out 1_0_0
    contains "$(attribute events)" 'alert group rg0 urgent: spare 1_0_16 is non-preferred'
    same "$(service_events)" 'alert service - request: replace 1_0_0'
    contains "$(alerts)" 'urgent: group rg0 is on a non-preferred spare; replace drive 1_0_0'
    ctl 'drive replace 1_0_0 size=128M'
    await idle
    is drives/1_0_0/state unbound
    ctl 'drive replace 1_0_0 size=256M'
    await idle
    is groups/rg0/drives '1_0_0 1_0_15 1_0_30'
    is array/health ok
    verifies_clean
    intact
}

@test "a copy back that is cancelled does not start again" {
    up_under bus 1 1_0_0,2_0_0 3_0_0
    spare_out 1_0_0
    ctl 'group hold rg0 at=50%' 'drive replace 1_0_0'
    ctl "job cancel $(last_job)" 'group release rg0'
    await idle
    is groups/rg0/drives '3_0_0 2_0_0'
    intact
}

@test "several drives down on a bus suspend sparing there, and only there" {
    up_under bus 6 1_0_0,1_0_1,2_0_0,2_0_1 3_0_0,3_0_1,1_0_2
    ctl 'drive fail 1_0_2'
    spare_out 1_0_0,2_0_0
    is groups/rg0/drives '1_0_0 1_0_1 3_0_0 2_0_1'
    contains "$(alerts)" 'sparing is suspended on bus 1'
    contains "$(attribute events)" 'alert spares - sparing is suspended on bus 1'
    intact
    ctl 'drive replace 1_0_0'
    await_optimal
    lacks "$(alerts)" suspended
    # One that has been spared out is not down.
    spare_out 2_0_1
    is groups/rg0/state optimal
    verifies_clean
    intact
}

@test "service is deferred while every member has cover, and then asked for once" {
    up_raid 5 3 2
    fill
    ctl 'drive fail 0_0_4'
    same "$(service_events)" ''
    spare_out 0_0_4
    contains "$(service_events)" 'info service - request deferred: drive 0_0_4'
    restart
    spare_out 0_0_5
    restart
    same "$(service_events | tail -n +2)" 'alert service - request: replace 0_0_4 0_0_5'
    intact
}

@test "notify= runs a program on each alert, in order and with no shell" {
    up_raid 5 3
    # shellcheck disable=SC2016
    printf '%s\n' '#!/bin/sh' 'echo "$#|$1|$2|$3|$(lunbox group show rg0 | grep -c level)" >>"$0.log"' \
        'exit 3' >'a b;$(touch owned)'
    program=$(echo "$WORK"/a\ b*)
    fails 'not a program' lunbox array set "notify=$program"
    chmod +x "$program"
    fails 'not a program' lunbox array set 'notify=touch owned'
    fails 'own mount' lunbox array set "notify=$LUN"
    lunbox array set "notify=./${program##*/}"
    restart
    is array/notify "$program"
    ctl 'sp fail a' 'sp boot a' 'power fault fan-a'
    eventually grep -q fan-a "$program.log"
    same "$(<"$program.log")" $'3|sp|a|down|1\n3|power|fan-a|failed|1'
    contains "$(attribute events)" 'ended with status 3'
    absent owned
    tell array/notify off
    ctl 'sp fail a'
    lunbox down
    same "$(wc -l <"$program.log")" 2
}

@test "a notify program that hangs holds up neither commands nor down" {
    up_raid 5 3
    # shellcheck disable=SC2016
    printf '%s\n' '#!/bin/sh' 'echo $$ >"$0.pid"' 'exec sleep 1000' >hang
    chmod +x hang
    lunbox array set notify=./hang
    ctl 'drive fail 0_0_4' 'drive heal 0_0_4'
    eventually test -s hang.pid
    lunbox down
    has_ended "$(<hang.pid)"
}
