#!/usr/bin/env bats
# Copying members, by hand and for their errors, and erasing what is left.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "a copy by hand can be held, survives kill -9, and leaves its source unbound" {
    up_raid 5 3 2
    fill
    ctl 'group hold rg0 at=50%'
    same "$(lunbox drive copy 0_0_5 to=0_0_8)" job=1
    await job 1 state=held
    put 100 $((6 * M))
    crash
    up
    await job 1 state=held progress=50
    is groups/rg0/state optimal
    is groups/rg0/drives '0_0_4 0_0_5 0_0_6'
    for slot in 0_0_5 0_0_8; do
        await drive "$slot" state=copying progress=50 group=rg0
    done
    fails 'past 10%' lunbox group hold rg0 at=10%
    ctl 'group release rg0'
    await job 1 state=done
    is groups/rg0/drives '0_0_4 0_0_8 0_0_6'
    is drives/0_0_5/state unbound
    lacks "$(attribute events)" degraded
    verifies_clean
    intact
}

@test "a copy can be cancelled, and its group destroyed" {
    up_raid 1 2 1
    fill
    ctl 'group hold rg0 at=50%' 'drive copy 0_0_4'
    await job 1 state=held
    ctl 'job cancel 1'
    is drives/0_0_6/state unbound
    fill
    ctl 'drive copy 0_0_4' 'group release rg0'
    await job 2 state=done
    verifies_clean
    intact
    ctl 'group hold rg0 at=0%' 'drive copy 0_0_5' 'lun destroy lun0' 'group destroy rg0'
    is drives/0_0_4/state unbound
    is "jobs/$(last_job)/state" cancelled
}

@test "an ailing drive waits for a spare, is copied, and is not ready until it is replaced" {
    up_raid 5 3
    fill
    wear_out 0_0_5
    await idle
    contains "$(alerts)" 'has no spare for 0_0_5'
    ctl 'group hold rg0 at=50%' 'drive add 0_0_7,0_0_8 size=256M'
    fails 'cannot be cancelled' lunbox job cancel 1
    ctl 'drive fail 0_0_7' 'group release rg0'
    is jobs/1/state failed
    await drive 0_0_5 state=not-ready
    is groups/rg0/drives '0_0_4 0_0_8 0_0_6'
    ctl 'drive heal 0_0_5' 'drive move 0_0_5 to=0_0_9'
    restart
    is drives/0_0_9/state not-ready
    fails 'not ready' lunbox group create other level=0 drives=0_0_9
    fails 'not ready' lunbox drive copy 0_0_4 to=0_0_9
    contains "$(lunbox drive erase 0_0_9)" Certificate
    ctl 'drive replace 0_0_9'
    await drive 0_0_9 state=unbound errors=0
    lacks "$(attribute events)" degraded
    verifies_clean
    intact
}

@test "a copy to a drive that will not do is refused by name, and changes nothing" {
    up_raid 5 3
    ctl 'drive add 1_0_0 size=128M' 'drive add 1_0_1 size=256M type=nl-sas'
    fails 'no spare for drive 0_0_4' lunbox drive copy 0_0_4
    fails 'drive 1_0_0 is too small' lunbox drive copy 0_0_4 to=1_0_0
    fails 'drive 1_0_1 is of a different type' lunbox drive copy 0_0_4 to=1_0_1
    fails 'drive 0_0_5 is in use' lunbox drive copy 0_0_4 to=0_0_5
    fails 'drive 0_0_0 is a system drive' lunbox drive copy 0_0_4 to=0_0_0
    fails 'slot 1_0_9 is empty' lunbox drive copy 0_0_4 to=1_0_9
    fails 'drive 1_0_0 is not a member' lunbox drive copy 1_0_0
    same "$(last_job)" null

    ctl 'drive add 1_0_2,1_0_3 size=256M' 'group hold rg0 at=0%' 'drive copy 0_0_4' 'drive fail 0_0_6'
    fails 'being copied already' lunbox drive copy 0_0_4
    fails 'target of a copy' lunbox drive copy 0_0_5 to=1_0_2
    fails 'target of a copy' lunbox drive erase 1_0_2
    fails 'is not working' lunbox drive copy 0_0_6
}

@test "erase leaves nothing of the data, and certifies only what it has read back" {
    up_raid 1 2 1
    yes secret | head -c 8M >model
    write_at "$LUN" 0 <model
    fails 'it is a member of group rg0' lunbox drive erase 0_0_4
    fails 'is a system drive' lunbox drive erase 0_0_0
    ctl 'cache flush' 'drive copy 0_0_4'
    await idle
    image=$LUNBOX_DIR/drives/0_0_4.img
    ctl 'drive fault 0_0_4 lost-write'
    fails 'does not read back' lunbox drive erase 0_0_4
    grep -qa secret "$image"
    ctl 'drive heal 0_0_4'
    certificate=$(lunbox drive erase 0_0_4)
    contains "$certificate" "$(attribute drives/0_0_4/serial)"
    contains "$certificate" 'snapshots, backups'
    same "$(tail -c +65537 "$image" | tr -d '\0' | wc -c)" 0
    restart
    ctl 'drive copy 0_0_5'
    await drive 0_0_4 state=member
    verifies_clean
    intact
}
