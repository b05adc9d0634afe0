#!/usr/bin/env bats
# Drives that leave a group, and return or are replaced.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

survives() { # LEVEL MEMBERS SLOTS-TO-LOSE ONE-TOO-MANY
    up_raid "$1" "$2"
    fill
    ctl "drive pull $3"
    is groups/rg0/state degraded
    put 12345 "$M"
    intact
    ctl "drive pull $4"
    is groups/rg0/state faulted
    fails "$EIO" read_at "$LUN" 0 "$M"
    ctl "drive insert $4,$3"
    await_optimal
    intact
}

@test "RAID 1 works without one drive, and faults without both" {
    survives 1 2 0_0_4 0_0_5
}

@test "RAID 10 works without one of each pair, and faults without a pair" {
    survives 10 4 0_0_4,0_0_7 0_0_5
}

@test "RAID 3 works without one drive, and faults without two" {
    survives 3 5 0_0_5 0_0_8
}

@test "RAID 6 of sixteen works without two drives, and faults without three" {
    survives 6 16 0_0_4,0_0_19 0_0_11
}

@test "scenario A: a drive that returns in time, in any slot, gets only what changed" {
    up_raid 5 4 1
    truncate -s 24M model
    ctl 'lun expand lun0 size=24M'
    fill
    ctl 'drive pull 0_0_5' 'clock advance 299s'
    is drives/0_0_5/state pulled
    is drives/0_0_5/group rg0
    contains "$(alerts)" 'takes a spare in 1s'
    put $((5 * M)) $((192 * K))
    crash
    up

    ctl 'drive insert 2_3_4 from=0_0_5'
    await_optimal
    is groups/rg0/drives '0_0_4 2_3_4 0_0_6 0_0_7'
    between "$(attribute groups/rg0/rebuilt)" 1 "$M"
    ctl 'clock advance 1h' 'drive pull 0_0_4'
    is drives/0_0_8/state unbound
    intact
}

@test "scenario B1: a faulted group takes no spare, and comes back with its drives" {
    up_raid 5 4 2
    fill
    ctl 'drive pull 0_0_7'
    put 1000 "$M"
    ctl 'drive pull 0_0_4' 'clock advance 1h'
    is groups/rg0/state faulted
    is luns/lun0/state offline
    is array/health faulted
    is drives/0_0_8/state unbound
    fails "$EIO" read_at "$LUN" 0 512
    fails "$EIO" put 0 512
    restart
    is groups/rg0/state faulted

    ctl 'drive insert 0_0_4'
    is luns/lun0/state online
    intact
    ctl 'drive insert 0_0_7'
    await_optimal
    is groups/rg0/drives '0_0_4 0_0_5 0_0_6 0_0_7'
    verifies_clean
    intact
}

@test "scenario B2: a group whose drives are gone for good can be destroyed" {
    up_raid 5 4 1
    fill
    ctl 'drive pull 0_0_4,0_0_7'
    lunbox down
    rm "$LUNBOX_DIR"/shelf/*.img
    up
    is groups/rg0/state faulted
    ctl 'lun destroy lun0' 'group destroy rg0'
    is drives/0_0_5/state unbound
    is array/health ok
    ctl 'group create rg0 level=5 drives=0_0_5,0_0_6,0_0_8' 'lun create lun0 size=8M group=rg0'
    head -c 8M /dev/zero >model
    intact
}

@test "scenario C: after five minutes a spare is the member, and the old drive is unbound" {
    up_raid 5 4 1
    fill
    ctl 'group hold rg0 at=50%' 'drive pull 0_0_7' 'clock advance 299s'
    is drives/0_0_8/state unbound
    ctl 'clock advance 1s'
    is drives/0_0_8/state rebuilding
    ctl 'drive insert 0_0_7'
    is drives/0_0_7/state unbound
    is drives/0_0_7/group ''
    ctl 'group release rg0'
    await_optimal
    restart
    is groups/rg0/drives '0_0_4 0_0_5 0_0_6 0_0_8'
    ctl 'drive pull 0_0_4'
    intact
}

@test "a failed drive keeps its data and its state across a restart, until healed" {
    up_raid 5 3
    fill
    ctl 'drive fail 0_0_5'
    put 0 4096
    restart
    is drives/0_0_5/state failed
    ctl 'drive heal 0_0_5'
    await_optimal
    between "$(attribute groups/rg0/rebuilt)" 0 "$M"
    ctl 'drive fail 0_0_4'
    intact
}

@test "the older half of a mirror does not bring the LUN online alone" {
    up_raid 1 2
    fill
    ctl 'drive pull 0_0_4'
    put 0 "$M"
    ctl 'drive pull 0_0_5' 'drive insert 0_0_4'
    is luns/lun0/state offline
    restart
    is luns/lun0/state offline
    fails "$EIO" read_at "$LUN" 0 512
    ctl 'drive insert 0_0_5'
    await_optimal
    ctl 'drive pull 0_0_5'
    intact
}

@test "with no spare an alert says so, and the first suitable drive is taken" {
    up_raid 5 3
    fill
    ctl 'drive fail 0_0_5' 'clock advance 5m'
    contains "$(alerts)" 'no spare for 0_0_5'
    contains "$(attribute events)" 'alert group rg0 has no spare'
    ctl 'drive add 1_0_0 size=128M' 'drive add 1_0_1 type=flash size=1G'
    is groups/rg0/state degraded
    ctl 'drive add 1_0_2 size=256M'
    await_optimal
    is groups/rg0/drives '0_0_4 1_0_2 0_0_6'
    lacks "$(alerts)" 'no spare'
    intact
}

@test "a spare is chosen by type, then bus, then size, then enclosure" {
    up_with 'drive add 1_1_0,1_1_1 size=256M' 'group create rg0 level=1 drives=1_1_0,1_1_1' \
        'drive add 1_1_2 type=nl-sas size=256M' 'drive add 1_1_3 size=128M' \
        'drive add 0_1_0 size=256M' 'drive add 1_0_0 size=1G' 'drive add 1_0_1 size=512M' \
        'drive add 1_1_4 size=512M'
    member=1_1_1
    for spare in 1_1_4 1_0_1 1_0_0 0_1_0; do
        ctl "drive fail $member" 'clock advance 5m'
        await_optimal
        is groups/rg0/drives "1_1_0 $spare"
        member=$spare
    done
}

@test "the sparing delay can be set, and runs out by itself on a running clock" {
    up_raid 1 2 1
    ctl 'spares set delay=1h' 'drive fail 0_0_4' 'clock advance 59m'
    restart
    is drives/0_0_6/state unbound
    ctl 'clock set speed=600' 'clock resume'
    await drive 0_0_6 state=member
}
