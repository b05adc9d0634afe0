#!/usr/bin/env bats
# Whether there are enough spares, and the model of reliability.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "coverage names each member's first choice, which is the spare that it gets" {
    up_with 'drive add 0_0_4,1_0_4,1_5_0,0_1_0 size=256M' 'drive add 1_0_5 size=128M' \
        'drive add 1_0_6,2_0_0,2_0_1 size=256M type=flash' 'group create rg0 level=1 drives=0_0_4,1_0_4' \
        'group create plain level=0 drives=2_0_0,2_0_1' 'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
    is spares/coverage $'0_0_4 0_1_0 2\n1_0_4 1_5_0 2\n2_0_0 - 0\n2_0_1 - 0'
    ctl 'drive fail 1_0_4' 'clock advance 5m'
    await_optimal
    contains "$(attribute spares/coverage)" $'0_0_4 0_1_0 1\n1_5_0 0_1_0 1'
    intact
}

@test "the policy warns, survives a restart, and never blocks sparing" {
    up_raid 5 3 1
    fill
    is spares/policy recommended
    same "$(alerts)" ''
    tell spares/policy per-hundred
    contains "$(alerts)" '1 of the 4 sas drives of 256M are unbound, and the spare policy wants 8'
    is array/health ok
    ctl 'spares set policy=1:2'
    restart
    is spares/policy 1:2
    is spares/delay 300
    contains "$(alerts)" 'the spare policy wants 2'

    ctl 'spares set policy=NONE' 'drive fail 0_0_4' 'clock advance 5m'
    await_optimal
    lacks "$(alerts)" policy
    ctl 'spares set policy=recommended'
    contains "$(alerts)" '0 of the 3 sas drives'
    intact
}

@test "a bad policy is refused, and changes nothing" {
    up_raid 5 3
    for policy in 1:0 1:1 1:4801 2:30 1:x 30 often; do
        exits 2 'a ratio from 1:2 to 1:4800' lunbox spares set delay=1m "policy=$policy"
    done
    is spares/policy recommended
    is spares/delay 300
}

mttdl() {
    lunbox group show rg0 --json | jq .mttdl
}

@test "mttdl follows the drives' settings, the sparing delay and the rebuild rate" {
    up_raid 5 3
    is array/error-rate 1e-15
    for command in 'array set mttf=100000h' 'array set error-rate=1e-14' 'spares set delay=1h' \
        'group set rg0 rate=low'; do
        before=$(mttdl)
        ctl "$command"
        same "$(jq -n "$(mttdl) < $before")" true
    done
    before=$(mttdl)
    restart
    fails 'error-rate below 1' lunbox array set mttf=1000h error-rate=1
    fails 'from 1h' lunbox array set mttf=0
    for rate in -1 nan 0x1p-9 1e-999 1e; do
        exits 2 'is not a number' lunbox array set "error-rate=$rate"
    done
    same "$(mttdl)" "$before"
}
