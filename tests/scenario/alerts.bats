#!/usr/bin/env bats
# Alerts with their identifiers and series, status --check, and the record of a crash.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

raised_and_cleared() {
    lunbox events --json | jq -r 'select(.alert != "") | "\(.severity) \(.alert) \(.name)"' | paste -sd,
}

series() {
    attribute metrics | grep '^lunbox_alert' | cut -d'"' -f2,4,8 | tr '"' ' ' | paste -sd,
}

checks() { # STATUS TEXT [ARGUMENT...]
    local status=0 said
    said=$(lunbox status --check "${@:3}") || status=$?
    same "$status" "$1" && contains "$said" "$2"
}

@test "each alert is raised once, has a series, and is cleared, also across a restart" {
    up_raid 5 3 1
    checks 0 'LUNBOX OK - no alerts'
    ctl 'power fault fan-a' 'drive fail 0_0_5'
    same "$(series)" 'part-failed degraded fan-a,group-degraded degraded rg0,drive-failed warning 0_0_5'
    same "$(lunbox status --json | jq -c '.problems[0]')" \
        '{"severity":"degraded","alert":"part-failed","kind":"power","name":"fan-a","message":"part fan-a has failed"}'
    lunbox status --json | jq -e '.alerts == [.problems[].message]'
    checks 1 'LUNBOX WARNING - part fan-a has failed (and 3 more)'
    local before
    before=$(raised_and_cleared)
    restart
    same "$(raised_and_cleared)" "$before"
    ctl 'power cut' 'power on'
    same "$(raised_and_cleared)" "$before,alert power-lost ,clear power-lost "
    ctl 'power heal fan-a' 'drive heal 0_0_5'
    await_optimal
    ctl 'power fault battery-a'
    contains "$(series)" 'part-failed degraded battery-a'
    contains "$(raised_and_cleared)" 'alert part-failed fan-a,alert drive-failed 0_0_5,alert group-degraded rg0,'
    same "$(raised_and_cleared | tr , '\n' | grep '^clear' | sort | paste -sd,)" \
        'clear drive-failed 0_0_5,clear group-degraded rg0,clear part-failed fan-a,clear power-lost '
    same "$(raised_and_cleared | grep -o 'alert part-failed fan-a' | wc -l)" 1

    ctl 'drive pull 0_0_4,0_0_5'
    checks 2 'LUNBOX CRITICAL - group rg0 is faulted'
    checks 3 'LUNBOX UNKNOWN' --jsno
    lunbox down
    checks 3 'is not running'
}

@test "a shortage of spares notifies, as does its end with notify-on=alert,clear, and a crash" {
    up_raid 5 3 1
    # shellcheck disable=SC2016
    printf '%s\n' '#!/bin/sh' 'echo "$LUNBOX_EVENT $LUNBOX_ALERT $1 $2" >>"$0.log"' >page
    chmod +x page
    same "$(lunbox complete -- array set notify-on=alert,)" 'notify-on=alert,clear'
    lunbox array set notify=./page notify-on=alert,clear
    restart
    is array/notify-on alert,clear
    ctl 'drive pull 0_0_7'
    same "$(series)" 'spares-short warning sas-256M'
    checks 0 'the spare policy wants 1'
    ctl 'drive insert 0_0_7'
    eventually grep clear page.log
    same "$(<page.log)" $'alert spares-short spares sas-256M\nclear spares-short spares sas-256M'
    crash
    up
    eventually grep -x 'alert  array -' page.log
}

@test "a pool that refuses a write degrades the array until it has room again" {
    up_with 'drive add 0_0_4..0_0_6 size=128M' 'pool create pool0 drives=0_0_4..0_0_5 raid=10:1+1 slice=4M' \
        'lun create lun0 size=1G pool=pool0 thin=on'
    head -c 1M /dev/urandom >piece
    for _ in {1..130}; do cat piece; done | fails "$ENOSPC" write_at "$LUN" 0
    is array/health degraded
    contains "$(series)" 'pool-full degraded pool0'
    eventually grep -F 'pool pool0 refuses writes that need space, as it is full [pool-full]' "$CTL/events"
    ctl 'cache flush'
    local before
    before=$(raised_and_cleared)
    restart
    contains "$(series)" 'pool-full degraded pool0'
    ctl 'power cut' 'power on'
    await array health=degraded
    contains "$(series)" 'pool-full degraded pool0'
    same "$(raised_and_cleared)" "$before,alert power-lost ,clear power-lost "
    guarded fallocate --punch-hole --length 8M "$LUN"
    await array health=ok
    eventually grep 'clear pool pool0 cleared \[pool-full\]' "$CTL/events"
    ctl 'drive pull 0_0_4,0_0_5'
    contains "$(attribute array/alerts)" 'pool pool0 is offline: '
    lacks "$(raised_and_cleared)" 'clear pool-filling'
}

@test "a start says that the last run crashed and what it recovered, and events needs no daemon" {
    KEEP_DIRTY=1 up_raid 5 3 1
    restart
    lacks "$(lunbox events)" cleanly
    put 0 4096
    KEEP_DIRTY=1 put "$M" 4096
    crash
    printf '\0\0\nhalf a li' >>"$LUNBOX_DIR/events"
    same "$(lunbox events --json | jq -sr '.[0].message')" created
    lacks "$(lunbox events --follow)" 'half a li'
    up
    lunbox events >log
    contains "$(<log)" 'alert array - did not stop cleanly'
    contains "$(<log)" 'cache - has recovered 8K of dirty pages'
    grep -E 'group rg0 has replayed its journal: ([1-9][0-9]*) of \1 ' log

    ctl 'power fault enclosure-heat' 'clock advance 1h'
    is power/state off
    restart
    ctl 'clock advance 1h'
    is power/state off
    ctl 'power heal enclosure-heat' 'power on'
    ctl 'sp fail a' 'sp fail b'
    restart
    ctl 'power cut'
    restart
    await_optimal
    lunbox down
    same "$(lunbox events | grep -c cleanly)" 1
    lacks "$(lunbox events)" faulted
    contains "$(raised_and_cleared)" 'clear power-lost'
}

@test "the rules for Prometheus pass their tests, and use only metrics that there are" {
    needs_program promtool
    promtool test rules "$BATS_TEST_DIRNAME/rules.test.yml"
    lunbox help reference >manual
    while read -r name; do
        grep -qE "\`${name}[{\`]" manual || fail "there is no $name"
    done < <(grep -oh 'lunbox_[a-z_]*' "$BATS_TEST_DIRNAME/../../packaging/prometheus/lunbox.rules.yml")
}
