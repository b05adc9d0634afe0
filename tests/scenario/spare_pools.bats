#!/usr/bin/env bats
# Spare pools and their policies, drives by count, VMAX's sparing, and new system drives.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

counts() { # SPARE-POOL KEY...
    lunbox spare-pool show "$1" --json | jq -r '[.[$ARGS.positional[]]] | join(" ")' --args "${@:2}"
}

spare_out() { # SLOTS
    ctl "drive fail $1" 'clock advance 5m'
    await idle
}

@test "each type and size has a policy, which count= respects and drives= need not (MCx, Figures 37 to 39)" {
    up_with 'drive add 1_0_0..1_0_41 size=256M' 'drive add 2_0_0..2_0_2 size=128M' \
        'drive add 3_0_0,3_0_1 size=1.5G type=flash' 'group create rg0 level=1 count=2 size=256M'
    is groups/rg0/drives '1_0_0 1_0_1'
    same "$(counts sas-256M total kept unused available)" '42 2 40 38'
    same "$(guarded ls "$CTL/spare-pools" | xargs)" 'flash-1536M sas-128M sas-256M'
    contains "$(attribute metrics)" 'lunbox_spare_pool_kept_drives{spare_pool="sas-256M"} 2'
    fails 'sas-256M can give 38 drives, not 40' lunbox pool create big count=40
    fails 'its policy keeps 1' lunbox group create rg1 level=1 count=2 type=flash
    fails 'no unbound nl-sas drives' lunbox group create rg1 level=1 count=2 type=nl-sas
    fails 'level 5 takes' lunbox group create rg1 level=5 count=2
    fails 'from 1 to 4800' lunbox group create rg1 level=0 count=4294967297
    fails 'do not go with drives=' lunbox group create rg1 level=0 drives=2_0_0 type=sas
    exits 2 'not both' lunbox group create rg1 level=0 drives=2_0_0 count=1
    fails 'no spare-pool' lunbox spare-pool set sas-1G policy=none

    ctl 'pool create pool0 count=5 slice=4M' 'pool expand pool0 count=5 type=sas'
    is groups/pool0.1/drives '1_0_7 1_0_8 1_0_9 1_0_10 1_0_11'
    ctl 'group create rg1 level=5 drives=2_0_0..2_0_2'
    contains "$(alerts)" '0 of the 3 sas drives of 128M'
    tell spare-pools/sas-128M/policy none
    restart
    same "$(alerts)" ''
    same "$(counts sas-128M policy kept uncovered) $(counts sas-256M policy)" 'none 0 0 recommended'
    same "$(lunbox export | grep '^spare-pool')" 'spare-pool set sas-128M policy=none'
    ctl 'spares set policy=1:10'
    same "$(counts sas-128M policy kept) $(counts sas-256M kept)" '1:10 1 5'

    # FAST, 2.7: the policy is not for the drives of FAST Cache.
    ctl 'fast-cache create drives=3_0_0,3_0_1'
    lacks "$(alerts)" flash
}

@test "the status has first and present choices, totals and service (VMAX, Query Spare Pool Status)" {
    up_with 'spares set rules=bus fit=same' 'drive add 1_0_0,2_0_0,1_0_1,3_0_0,2_0_1 size=256M' \
        'drive add 1_0_2 size=512M' 'group create rg0 level=1 drives=1_0_0,2_0_0'
    is spares/choices $'1_0_0 1_0_1 1_0_1 preferred\n2_0_0 2_0_1 2_0_1 preferred'
    ctl 'drive fail 1_0_1'
    is spares/choices $'1_0_0 1_0_1 3_0_0 regular\n2_0_0 2_0_1 2_0_1 preferred'
    is spares/service '1_0_1 deferred'
    # "Spare Drive Replenishment Process"
    tell spares/defer-service off
    is spares/service '1_0_1 requested'
    ctl 'drive replace 1_0_1 size=512M' 'drive fail 3_0_0'
    same "$(lunbox spares show --json | jq -r '."choice-details"[0] | "\(.present) \(.category)"')" '2_0_1 non-preferred'
    same "$(counts sas-256M members uncovered unused not-ready)" '2 0 1 1'
    ctl 'spares set method=permanent'
    restart
    is spares/choices $'1_0_0 3_0_0 - -\n2_0_0 2_0_1 2_0_1 preferred'
    is spare-pools/sas-256M/uncovered 1
    is spares/service '3_0_0 requested'
    spare_out 1_0_0
    contains "$(attribute events)" "has no spare for drive 1_0_0: add a sas drive of 256M, in the lost drive's bus"
}

@test "a group that breaks the rules has an alert, and count= keeps them (VMAX, Permanent Sparing Process)" {
    up_with 'drive add 1_0_0..1_0_3,2_0_0..2_0_2,3_0_0 size=128M' 'group create rg0 level=6 drives=1_0_0..1_0_3'
    same "$(alerts)" ''
    ctl 'spares set rules=bus'
    contains "$(alerts)" 'group rg0 has 4 members on bus 1, and rules=bus allows 2'
    contains "$(attribute events)" '[group-crowded]'
    is array/health ok
    ctl 'spares set rules=zone' 'drive move 1_0_3 to=1_0_15'
    contains "$(alerts)" 'has 3 members in zone 0 of enclosure 1_0, and rules=zone allows 2'
    ctl 'drive move 1_0_2 to=1_0_16' 'group create rg1 level=1 count=2'
    is groups/rg1/drives '2_0_0 3_0_0'
    same "$(alerts)" ''
}

@test "an ailing member is rebuilt, unless the group needs it, and never copied back (VMAX, Permanent Sparing Process)" {
    up_with 'spares set rules=bus method=permanent' 'drive add 1_0_0,2_0_0,3_0_0,4_0_0,5_0_0 size=256M' \
        'group create rg0 level=5 drives=1_0_0,2_0_0,3_0_0' 'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
    wear_out 1_0_0
    await group rg0 state=optimal drives=4_0_0,2_0_0,3_0_0
    lacks "$(attribute events)" copies
    ctl 'drive replace 1_0_0'
    await idle
    is drives/1_0_0/state unbound
    verifies_clean
    intact

    ctl 'drive pull 3_0_0'
    wear_out 2_0_0
    await drive 2_0_0 state=not-ready
    contains "$(attribute events)" 'copies drive 2_0_0 to 1_0_0'
    intact
}

@test "one system drive may be spared to another bus, and the rest on their own (VMAX, Sparing of Vault Drives)" {
    up_with 'drive add 1_0_0,2_0_0 size=64G' 'drive add 0_0_9 size=1G'
    spare_out 0_0_1
    is drives/1_0_0/state unbound
    ctl 'spares set rules=bus'
    is drives/1_0_0/state system
    is array/health ok
    ctl 'drive replace 0_0_1 size=1G' 'drive pull 0_0_2' 'clock advance 5m'
    is drives/2_0_0/state unbound
    ctl 'drive insert 0_0_2' 'drive add 0_1_0 size=64G' 'drive fail 0_0_2' 'clock advance 299s'
    is drives/0_1_0/state unbound
    is spares/service ''
    ctl 'clock advance 1s'
    is drives/0_1_0/state system
    is spares/service '0_0_2 deferred'
    lunbox down
    rm "$LUNBOX_DIR"/drives/0_0_[023].img "$LUNBOX_DIR"/drives/1_0_0.img
    up
    is spares/rules bus
}

@test "a new drive in a system drive's slot takes its duty if it is large enough (MCx, System Drives)" {
    up_raid 5 3 1
    ctl 'drive pull 0_0_1..0_0_3' 'drive add 0_0_2,0_0_3 type=sas size=64G' 'drive add 0_0_1 size=1G'
    is drives/0_0_3/state system
    is drives/0_0_1/state unbound
    contains "$(alerts)" 'only 3 of the 4 system drives'
    ctl 'drive replace 0_0_1 size=64G'
    is array/health ok
    fill
    lunbox down
    rm "$LUNBOX_DIR"/drives/0_0_[012].img
    up
    intact
}
