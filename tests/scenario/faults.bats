#!/usr/bin/env bats
# Faults on drives, their errors, the sniffer and realistic timing.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

has_hit() { # SLOT
    [[ $(attribute "drives/$1/faults") != *hits=0 ]]
}

@test "faults are listed with their hits, follow the drive, and survive a restart but for stalls" {
    up_raid 5 3
    fill
    locate 0
    tell "drives/$SLOT/control" "fault SOFT offset=$IMAGE_OFFSET length=4k op=read count=2" \
        'fault error after=1000000 rate=0.5 seed=3 errno=enospc' 'fault slow op=flush' \
        'fault stall offset=200M'
    intact
    ctl "drive move $SLOT to=1_0_0"
    is drives/1_0_0/errors 1
    listed="soft offset=$IMAGE_OFFSET length=4096 op=read count=2 hits=1
error after=1000000 rate=0.5 seed=3 errno=ENOSPC hits=0"
    contains "$(attribute drives/1_0_0/faults)" "$listed"
    same "$(lunbox drive show 1_0_0 --json | jq '.faults | length')" 4
    restart
    mv "$LUNBOX_DIR"/drives/{1_0_0,2_0_0}.img
    restart
    contains "$(attribute drives/2_0_0/faults)" "$listed"
    lacks "$(attribute drives/2_0_0/faults)" stall
    ctl 'drive heal 2_0_0'
    crash
    up
    is drives/2_0_0/faults ''
    is drives/2_0_0/errors 1
    intact
}

@test "each kind of fault is masked, found and counted" {
    up_raid 6 5
    fill
    offset=0
    for kind in media corrupt lost-write misdirect error; do
        offset=$((offset + M))
        locate "$offset"
        errors=$(attribute "drives/$SLOT/errors")
        ctl "drive fault $SLOT $kind offset=$IMAGE_OFFSET count=1"
        [[ $kind != lost-write && $kind != misdirect ]] || put "$offset" 4096
        intact
        between "$(attribute "drives/$SLOT/errors")" $((errors + 1)) $((errors + 2))
        ctl "drive heal $SLOT"
    done
    repaired=$(attribute groups/rg0/repaired)
    contains "$(lunbox drive fault 0_0_4 corrupt seed=5)" flipped=1
    verify
    is groups/rg0/repaired $((repaired + 1))
    verifies_clean
    intact
}

@test "a bad sector with no redundancy left is lost by range, and a write heals both" {
    up_raid 5 3
    fill
    locate "$M"
    ctl "drive fault $SLOT media offset=$IMAGE_OFFSET length=1k" "drive fail $(member_other_than "$SLOT")"
    fails "$EIO" read_at "$LUN" "$M" 512
    contains "$(attribute luns/lun0/lost)" "$M 1024"
    fill
    is "drives/$SLOT/faults" ''
    is groups/rg0/lost 0
    intact
}

@test "a stall under more requests than there are threads holds up nothing else" {
    up_with 'drive add 0_0_4..0_0_8 size=256M' 'group create rg0 level=5 drives=0_0_4..0_0_6' \
        'group create rg1 level=1 drives=0_0_7,0_0_8' 'lun create lun0 size=8M group=rg0' \
        'lun create other size=8M group=rg1'
    truncate -s 8M model
    fill
    locate 0
    ctl "drive fault $SLOT stall"
    # shellcheck disable=SC2016
    in_background bash -c 'for i in {1..100}; do dd if="$0" of="read-$i" bs=64k count=1 status=none & done
        wait' "$LUN"
    readers=$!
    eventually test -e read-100
    eventually has_hit "$SLOT"
    contains "$(lunbox status)" "drive $SLOT is stalled, and goes offline in 15s"
    write_at "$MNT/luns/other" 0 conv=fsync <model
    ctl 'cache flush' 'cache drop' 'sp fail a' 'sp boot a' 'clock advance 14s'
    read_at "$MNT/luns/other" 0 $((8 * M)) | cmp - model
    same "$(cat read-* | wc -c)" 0
    ctl "drive heal $SLOT"
    wait "$readers"
    same "$(cksum read-* | cut -d' ' -f1,2 | uniq)" "$(read_at model 0 $((64 * K)) | cksum)"
    is groups/rg0/state optimal
}

is_syncing() { # PID
    [[ $(cut -d' ' -f2,3 "/proc/$1/stat") == '(sync) '[SD] ]]
}

# The flush of a volatile LUN waits for the writes that are under way.
@test "more stalled flushes than there are readers hold up nothing else" {
    lines=('drive add 0_0_4..0_0_9 size=128M' 'cache set write=off')
    for i in {4..9}; do
        lines+=("group create rg$i level=0 drives=0_0_$i" "lun create lun$i size=1M group=rg$i"
            "lun set lun$i volatile=on")
    done
    up_with "${lines[@]}"
    waiting=()
    for i in {4..8}; do
        ctl "drive fault 0_0_$i stall op=write"
        in_background dd if=/dev/urandom of="$MNT/paths/a/lun$i" bs=4k count=1 conv=notrunc status=none
        waiting+=("$!")
        eventually has_hit "0_0_$i"
        in_background sync "$MNT/luns/lun$i"
        waiting+=("$!")
        eventually is_syncing "$!"
    done
    echo served | write_at "$MNT/luns/lun9" 0 conv=fsync
    same "$(read_at "$MNT/luns/lun9" 0 6)" served
    for pid in "${waiting[@]}"; do
        kill -0 "$pid"
    done
    ctl 'drive heal 0_0_4..0_0_8'
    for pid in "${waiting[@]}"; do
        wait "$pid"
    done
}

@test "the time limit is a setting, and runs out by itself on a running clock" {
    up_raid 5 3
    fill
    fails 'from 100ms' lunbox array set drive-timeout=0
    tell array/drive-timeout 200ms
    ctl 'drive fault 0_0_5 stall op=write' 'clock resume'
    put 0 "$M"
    is drives/0_0_5/state offline
    is drives/0_0_5/reason 'it stalled for 200ms'
    ctl 'drive heal 0_0_5'
    await_optimal
    between "$(attribute groups/rg0/rebuilt)" 1 $((5 * M))
    verifies_clean
    intact
}

@test "a stalled drive stops neither a power cut, down nor SIGTERM" {
    KEEP_DIRTY=on
    up_raid 5 3
    for stop in cut down TERM; do
        fill
        ctl 'drive fault 0_0_5 stall'
        in_background lunbox cache flush
        eventually has_hit 0_0_5
        case $stop in
        cut) ctl 'power cut' 'power on' 'drive heal 0_0_5' ;;
        down) restart ;;
        TERM) kill "$DAEMON" && eventually has_ended "$DAEMON" && up ;;
        esac
        intact
    done
    await_optimal
    verifies_clean
}

@test "a week's advance is a job of the sniffer, which can be switched off" {
    up_raid 5 3 1
    fill
    locate "$M"
    ctl 'spares set sniffer=off' "drive fault $SLOT media offset=$IMAGE_OFFSET" \
        'drive fault 0_0_7 media offset=100M' 'clock advance 1w'
    await idle
    is drives/0_0_7/errors 0
    tell spares/sniffer on
    ctl 'clock advance 1w'
    await idle
    same "$(lunbox job list --json | jq -c 'map([.kind, .state])')" '[["sniff","done"]]'
    is groups/rg0/repaired 1
    is "drives/$SLOT/errors" 1
    is drives/0_0_7/errors 1
    is drives/0_0_7/faults ''
    intact
}

@test "the sniffer's job resumes after a crash, and its slow walk is no job" {
    up_raid 5 3 1
    fill
    ctl 'drive fault 0_0_7 stall op=read' 'drive fault 0_0_7 media offset=100M' 'clock advance 999w'
    is jobs/1/state running
    crash
    up
    await job 1 state=done
    is drives/0_0_7/errors 1

    ctl 'drive fault 0_0_7 media offset=200M' 'clock set speed=1000000' 'clock resume'
    await drive 0_0_7 errors=2
    await idle
    same "$(lunbox job list --json | jq -c 'map(select(.kind != "verify").id)')" '[1]'
    intact
}

@test "realistic timing makes reads wait for seeks, and survives a restart" {
    up_raid 5 3
    fill
    tell array/timing realistic
    restart
    is array/timing realistic
    started=${EPOCHREALTIME/./}
    guarded fio --name=read --filename="$LUN" --direct=1 --rw=randread --bs=4k --number_ios=100 \
        --output=/dev/null
    # No seek is over sooner than half a turn, so this is a floor on any machine.
    between $((${EPOCHREALTIME/./} - started)) 200000 $((1 << 40))
    put 100 "$M"
    intact
}

@test "a fault that makes no sense is refused by name, and changes nothing" {
    up_raid 5 3 1
    echo data >other.img
    ctl "drive add 1_0_0 size=128M image=$WORK/other.img"
    while IFS='|' read -r status text command; do
        # shellcheck disable=SC2086
        exits "$status" "$text" lunbox drive fault $command
    done <<'TABLE'
1|drive 0_0_4: offset 1073741824 and length 512 are outside|0_0_4 media offset=1G
1|are outside|0_0_4 corrupt offset=200M length=7E
1|length= has to be more|0_0_4 media offset=0 length=0
1|rate= has to be|0_0_4 soft rate=1.5
1|count= has to be|0_0_4 soft count=0
1|fails reads only|0_0_4 media op=write
1|hits writes only|0_0_4 lost-write op=read
1|a flush has no place|0_0_4 error op=flush offset=1M
1|takes no errno=|0_0_4 slow errno=EIO
1|happens at once|0_0_4 corrupt offset=1M after=1
1|no data to corrupt|0_0_7 corrupt
1|slot 0_0_20 is empty|0_0_20 stall
1|is foreign|1_0_0 corrupt offset=0
2|did you mean 'media'|0_0_4 medai
2|'fault' is missing|0_0_4
2|is not expected|0_0_4 media soft
2|the name of an error|0_0_4 error errno=EWHAT
TABLE
    is drives/0_0_4/faults ''
    same "$(<other.img)" data
}
