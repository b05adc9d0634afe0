#!/usr/bin/env bats
# kill -9 at seeded moments, under real users of the mount; and a limit on memory.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

ROUNDS=${KILL_ROUNDS:-4}

up_small() {
    up_with 'cache set size=16M' 'drive add 0_0_4..0_0_9 size=256M' 'group create rg0 level=6 drives=0_0_4..0_0_9' \
        'drive add 0_0_10..0_0_14 size=256M' 'pool create pool0 drives=0_0_10..0_0_14 slice=4M' \
        'lun create lun0 size=64M group=rg0' 'lun create lun1 size=64M pool=pool0 thin=on'
    RANDOM=${KILL_SEED:-1}
}

has_written() { # LUN WRITES
    (($(attribute "luns/$1/writes") >= $2))
}

crash_after_writes() { # LUN MOST
    eventually has_written "$1" $(($(attribute "luns/$1/writes") + 1 + RANDOM % $2))
    crash
}

@test "ext4 on a loop device is clean after each kill, and has every file that it synced" {
    needs_root "a loop device"
    up_small
    head -c 70k /dev/urandom >content
    guarded mkfs.ext4 -q "$MNT/luns/lun0"
    guarded mkfs.ext4 -q "$MNT/luns/lun1"
    for ((round = 0; round < ROUNDS; round++)); do
        lun=lun$((round % 2))
        attach_loop "$MNT/luns/$lun" --direct-io=on
        mount_at fs "$LOOP"
        rm -f fs/file* synced
        # shellcheck disable=SC2016
        in_background bash -ec 'for ((i = 0; ; i++)); do
            cp content fs/draft && cp content "fs/scratch$((i % 7))" && sync fs/draft
            mv fs/draft "fs/file$((i % 200))" && sync fs
            echo "file$((i % 200))" >>synced
        done' 2>/dev/null
        eventually test -s synced
        crash_after_writes "$lun" 600
        wait $! || true
        guarded umount fs
        detach_loop "$LOOP"
        up
        guarded e2fsck -y -E journal_only "$MNT/luns/$lun" >said 2>&1 || fail "$(<said)"
        guarded e2fsck -fn "$MNT/luns/$lun" >said 2>&1 || fail "$(<said)"
        while read -r file; do
            guarded debugfs -R "cat $file" "$MNT/luns/$lun" 2>/dev/null | cmp - content
        done < <(tail -5 synced)
    done
    verifies_clean
    ctl 'pool check pool0'
}

# With one write at a time, fio's log says exactly which had been acknowledged: all but the last.
@test "fio verifies every acknowledged write after each kill" {
    up_small
    for ((round = 0; round < ROUNDS; round++)); do
        lun=lun$((round % 2))
        job=(--name=job "--filename=$MNT/luns/$lun" --direct=1 --fallocate=none --rw=randwrite "--bs=$((4 << round % 4))k"
            "--randseed=$RANDOM" --verify=crc32c --verify_state_save=0 --output-format=json)
        ctl "lun fault $lun slow delay=1ms rate=0.5"
        guarded fallocate --punch-hole --length 64M "$MNT/luns/$lun"
        in_background fio "${job[@]}" --do_verify=0 --loops=1000 --output=written 2>/dev/null
        crash_after_writes "$lun" 1500
        wait $! && fail "fio saw no error"
        up
        ctl "lun heal $lun"
        bytes=$(sed -n '/^{/,$p' written | jq '.jobs[0].write.io_bytes')
        guarded fio "${job[@]}" --verify_only "--io_size=$bytes" --output=checked || fail "$(<checked)"
        same "$(jq '.jobs[0].read.io_bytes' checked)" "$bytes"
    done
    verifies_clean
    ctl 'pool check pool0'
}

# The limit covers the host's page cache for the images. The writer stays outside it: see docs/limits.md.
@test "an array takes more data than its control group has memory" {
    needs_root "a control group"
    group=$(memory_group 320M) || skip "needs a memory controller"
    defer rmdir "$group"
    # shellcheck disable=SC2016
    LAUNCHER=(sh -c 'echo $$ >"$0/cgroup.procs" && exec "$@"' "$group")
    ASAN_OPTIONS+=:quarantine_size_mb=8
    up_with 'cache set size=16M' 'drive add 0_0_4..0_0_6 size=1G' 'group create rg0 level=5 drives=0_0_4..0_0_6' \
        'lun create lun0 size=1G group=rg0'
    guarded mkfs.ext4 -q "$LUN"
    attach_loop "$LUN" --direct-io=on
    mount_at fs "$LOOP"
    guarded fio --name=job --filename=fs/file --size=400M --rw=write --bs=1M --end_fsync=1 \
        --verify=crc32c --verify_state_save=0 --output=/dev/null
    guarded umount fs
    is array/health ok
    between "$(times_at_limit "$group")" 1 $((1 << 40))
}
