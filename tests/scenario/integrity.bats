#!/usr/bin/env bats
# Sectors that go bad behind the array's back.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Pulling another drive shows whether the bad sector ever became parity.
survives_losing_another_drive() {
    ctl "drive pull $(member_other_than "$SLOT")"
    intact
}

rebuild_past_a_bad_sector() { # LUN-OFFSET
    fill
    corrupt "$1"
    ctl "drive fail $(member_other_than "$SLOT")" 'clock advance 5m'
    await job "$(last_job)" state=done
}

@test "locate names the byte in the image" {
    up_raid 6 6
    fill
    restart
    for offset in 0 70001 $((5 * M + 511)); do
        locate "$offset"
        cmp <(read_at "$LUNBOX_DIR/drives/$SLOT.img" "$IMAGE_OFFSET" 1) <(read_at model "$offset" 1)
    done
    fails 'is outside LUN lun0' lunbox lun locate lun0 offset=8M
}

@test "a read that meets a bad sector returns good data, repairs it and counts it" {
    up_raid 5 4
    fill
    restart
    corrupt "$M"
    intact
    is groups/rg0/repaired 1
    cmp <(read_at "$LUNBOX_DIR/drives/$SLOT.img" "$IMAGE_OFFSET" 512) <(read_at model "$M" 512)
    restart
    is groups/rg0/repaired 1
    survives_losing_another_drive
}

@test "verify repairs and counts bad sectors" {
    up_raid 6 6
    fill
    corrupt 512
    corrupt $((5 * M))
    verify
    is groups/rg0/repaired 2
    verifies_clean
    survives_losing_another_drive
}

@test "overwriting a bad sector, or its neighbour, keeps it out of the parity" {
    up_raid 5 6
    fill
    corrupt 4096
    put 4096 512
    corrupt 16384
    put $((16384 + 512)) 512
    survives_losing_another_drive
}

@test "RAID 6 loses nothing to a bad sector during a rebuild" {
    up_raid 6 6 1
    rebuild_past_a_bad_sector $((3 * M))
    is groups/rg0/lost 0
    intact
    verifies_clean
}

@test "RAID 5 lists what a bad sector cost a rebuild, gives EIO only there, and a write heals it" {
    up_raid 5 3 1
    rebuild_past_a_bad_sector $((3 * M))
    lost=$(attribute luns/lun0/lost)
    contains "$lost" "$((3 * M)) 512"
    contains "$(alerts)" 'lost sectors'
    restart
    is luns/lun0/lost "$lost"

    good=0
    while read -r offset length; do
        same "$length" 512
        fails "$EIO" read_at "$LUN" "$offset" "$length"
        intact_at "$good" $((offset - good))
        good=$((offset + length))
    done <<<"$lost"
    intact_at "$good" $((8 * M - good))

    while read -r offset length; do
        put "$offset" "$length"
    done <<<"$lost"
    is luns/lun0/lost ''
    is array/health ok
    intact
    verifies_clean
}

@test "RAID 0 gives EIO for a bad sector, never wrong data" {
    up_raid 0 3
    fill
    corrupt "$M"
    fails "$EIO" read_at "$LUN" "$M" 512
    is luns/lun0/lost "$M 512"
    same "$(lunbox lun show lun0 --json | jq -c .lost)" "[{\"offset\":$M,\"length\":512}]"
    put "$M" 512
    intact
}

@test "of many small reads in flight, only those that meet a lost sector fail" {
    up_raid 0 3
    fill
    corrupt "$M"
    guarded fio --name=reads --filename="$LUN" --direct=1 --ioengine=libaio --rw=randread --bs=4k \
        --iodepth=64 --iodepth_batch_submit=64 --iodepth_batch_complete_min=64 \
        --continue_on_error=read --output-format=json --output=report 2>/dev/null
    same "$(sed -n '/^{/,$p' report | jq '.jobs[0].total_err')" 1
    is luns/lun0/lost "$M 512"
}
