# Two seeded writers, each in its own half of lun0, that record what is acknowledged in `model`.
# shellcheck shell=bash

# A cache so small that pages are being cleaned, and the log wraps, while the writers run.
up_for_writers() { # LEVEL MEMBERS
    up_raid "$1" "$2"
    ctl 'cache set size=16M'
}

# Returns after a number of writes that depends on the seed.
start_writers() { # SEED [FIRST-FILE SECOND-FILE]
    local i files=("${2:-$LUN}" "${3:-$LUN}")
    echo "seed $1"
    cp model sent
    WRITERS=()
    for i in 0 1; do
        : >"acknowledged-$i"
        in_background probe write "${files[i]}" $((2 * $1 + i)) $((i * 4 * M)) $((4 * M)) \
            >>"acknowledged-$i" 2>"writer-$i"
        WRITERS+=("$!")
    done
    await_writes $((1 + $1 * 7919 % 150))
}

has_written() { # WRITER COUNT
    (($(stat -c %s "acknowledged-$1") >= $2))
}

await_writes() { # COUNT [WRITER...]
    local i writers=("${@:2}")
    (($# > 1)) || writers=(0 1)
    for i in "${writers[@]}"; do
        eventually has_written "$i" $(($(stat -c %s "acknowledged-$i") + $1)) ||
            fail "$(<"writer-$i")"
    done
}

# The writer must have met no error.
stop_writer() { # WRITER
    signal_own TERM "${WRITERS[$1]}" || true
    eventually has_ended "${WRITERS[$1]}"
    wait "${WRITERS[$1]}" || fail "$(<"writer-$1")"
}

stop_writers() {
    stop_writer 0
    stop_writer 1
}

writer_fails() { # WRITER PART-OF-MESSAGE
    local status=0
    eventually has_ended "${WRITERS[$1]}"
    wait "${WRITERS[$1]}" || status=$?
    same "$status" 1
    contains "$(<"writer-$1")" "$2"
}

writers_fail() { # PART-OF-MESSAGE
    writer_fails 0 "$1"
    writer_fails 1 "$1"
}

# The kernel itself answers EIO if the signal finds it copying a request to pages that the daemon has yet to touch.
crash_under_writers() {
    local i
    same "$(cat writer-0 writer-1)" ''
    crash
    writers_fail 'write: '
    for i in 0 1; do
        [[ $(<"writer-$i") == *"$EIO"* ]] || contains "$(<"writer-$i")" connect
    done
}

# A write that failed may have landed or not. The model takes on whichever it was.
no_write_is_lost() {
    read_at "$LUN" 0 $((8 * M)) >found
    probe check found
    mv found model
}

# Calls the function with each seed, the later half of them without a drive of the RAID 5.
healthy_and_degraded() { # FUNCTION FIRST-SEED
    local seed
    up_for_writers 5 4
    for seed in $(seq "$2" $(($2 + 5))); do
        ((seed != $2 + 3)) || ctl 'drive pull 0_0_5'
        "$1" "$seed"
        no_write_is_lost
    done
    is groups/rg0/state degraded
    intact
    ctl 'drive insert 0_0_5'
    await_optimal
    verifies_clean
}
