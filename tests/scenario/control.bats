#!/usr/bin/env bats
# The control tree.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

reply() {
    guarded cat <&"$CHANNEL"
}

open_channel() { # FILE
    exec {CHANNEL}<>"$CTL/$1"
    defer close_channel
}

close_channel() {
    exec {CHANNEL}>&-
}

clock_is_past() {
    (($(attribute clock/now) > $1))
}

# One write to the open channel, which is not closed after it.
send() { # FORMAT [ARGUMENT...]
    # shellcheck disable=SC2059
    printf "$@" >&"$CHANNEL"
}

@test "a command has three spellings, and is in force when it returns" {
    up_raid 6 6
    echo fail >"$CTL/drives/0_0_4/control"
    is groups/rg0/state degraded
    echo drive fail 0_0_5 >"$CTL/control"
    lunbox drive fail 0_0_6
    crash
    up
    for slot in 0_0_4 0_0_5 0_0_6; do
        is "drives/$slot/state" failed
    done
}

@test "the reply or the message is read back on the same descriptor" {
    up_raid 5 3
    open_channel groups/rg0/control
    send 'verify\n'
    same "$(reply)" job=1
    same "$(reply)" ''
    fails 'Device or resource busy' send 'destroy\n'
    contains "$(reply)" 'in use by LUN lun0'
    send 'show --json\n'
    same "$(reply | jq -r .name)" rg0
}

@test "a failure has a fitting errno, and the latest is in last-error" {
    up_raid 5 3
    is last-error ''
    fails 'Invalid argument' tell control 'drive fial 0_0_4'
    is last-error "unknown drive verb 'fial'; did you mean 'fail'?"
    fails 'No such file or directory' tell control 'lun destroy nothing'
    fails 'File exists' tell control 'drive add 0_0_4 size=1G'
    fails 'Device or resource busy' tell control 'group destroy rg0'
    fails 'out of range' tell control 'drive add 1_0_0 size=65T'
    fails "$ENOSPC" tell control 'lun create big size=1T group=rg0'
    ctl 'clock advance 1s'
    contains "$(attribute last-error)" 'LUN big does not fit'
}

@test "lines run in order and stop at the first failure" {
    up_raid 6 6
    fails 'Invalid argument' tell control 'drive fail 0_0_4' 'nonsense' 'drive fail 0_0_5'
    is drives/0_0_4/state failed
    is drives/0_0_5/state member

    # The shell writes each line by itself, and goes on after a failure. Its child's close is not
    # the end of the script.
    # shellcheck disable=SC2016
    fails 'write error' guarded bash -c \
        '{ echo drive heal 0_0_4; echo nonsense; sleep 0; echo drive fail 0_0_5; } >"$0"' "$CTL/control"
    await_optimal
    is drives/0_0_5/state member
}

@test "a last line with no newline runs at once, unless the write is a multiple of 512" {
    up_with
    open_channel control
    send 'clock advance 1s'
    is clock/now 1
    # Each program that `is` runs inherits the descriptor and closes it.
    {
        printf '%512s' 'clock advance 1'
        is clock/now 1
        printf '0s\n'
    } >&"$CHANNEL"
    is clock/now 11
    printf '%1024s' 'clock advance 9s' | feed control
    is clock/now 20
}

@test "a script that is copied in buffers runs whole" {
    up_with
    for _ in {1..100}; do echo 'clock advance 100s'; done >script
    guarded dd if=script of="$CTL/control" bs=512 status=none
    is clock/now 10000
}

@test "CRLF, a byte-order mark, UTF-16, tabs, comments and capitals are accepted" {
    up_with
    printf '\r\n# caf\xc3\xa9\r\n\tCLOCK\tAdvance  1S # one\r\n\r\nclock advance 1s' >plain
    { printf '\xef\xbb\xbf' && cat plain; } >marked
    for encoding in UTF-16LE UTF-16BE; do
        iconv -f UTF-8 -t "$encoding" plain >"plain.$encoding"
        iconv -f UTF-8 -t "$encoding" marked >"marked.$encoding"
    done
    for file in plain* marked*; do
        before=$(attribute clock/now)
        feed control <"$file"
        is clock/now $((before + 2))
    done
    is clock/now 12
}

@test "sizes and times have many spellings" {
    up_raid 0 2
    for size in 1572864 1536k 1.5M 1.5m 1.5MiB 1.5MB; do
        ctl "lun create sized size=$size group=rg0"
        is luns/sized/size 1572864
        ctl 'lun destroy sized'
    done
    ctl 'clock advance 1h' 'clock advance 5m' 'clock advance 30s' 'clock advance 750ms' \
        'clock advance 250ms'
    is clock/now 3931
}

@test "an attribute that set can change is writable, and no other is" {
    up_raid 1 2
    echo low >"$CTL/groups/rg0/rate"
    tell spares/delay 90s
    tell clock/speed 2.5
    tell luns/lun0/mode 640
    fails 'Invalid argument' tell groups/rg0/rate fast
    fails "$EACCES" tell groups/rg0/state faulted
    fails "$EACCES" tell events forged
    restart
    is groups/rg0/rate low
    is spares/delay 90
    is clock/speed 2.5
    is luns/lun0/mode 640
}

@test "every file in the tree can be read, and show --json has the same names" {
    up_raid 5 3
    verify
    guarded find "$CTL" -type f -exec cat {} + >/dev/null
    for pair in 'drive 0_0_4:drives/0_0_4' 'group rg0:groups/rg0' 'lun lun0:luns/lun0' \
        'job 1:jobs/1' cache:cache 'sp a:sps/a' power:power clock:clock \
        spares:spares array:array 'enclosure 0_0:enclosures/0_0'; do
        read -r kind name <<<"${pair%:*}"
        same "$(lunbox "$kind" show ${name:+"$name"} --json |
            jq -r 'keys - ["slot", "name", "id", "enclosure"] | map(select(endswith("-details") | not)) +
                ["control"] | sort[]')" \
            "$(guarded ls "$CTL/${pair#*:}")"
    done
    guarded cmp "$CTL/groups/rg0/state" <(echo optimal)
}

@test "poll wakes when an attribute changes, and not before" {
    up_raid 1 2
    exec {state}<"$CTL/groups/rg0/state"
    same "$(guarded cat <&"$state")" optimal
    same "$(guarded probe poll 0 <&"$state")" unchanged
    in_background bash -c "exec probe poll 30000 <&$state" >woken
    poller=$!
    eventually grep -q poll "/proc/$poller/wchan"
    ctl 'drive fail 0_0_4'
    eventually has_ended "$poller"
    exec {state}<&-
    same "$(<woken)" changed
}

@test "events are one a line and survive kill -9 and a restart" {
    up_raid 1 2
    ctl 'clock advance 1h' 'drive fail 0_0_4'
    before=$(attribute events)
    contains "$before" 'alert drive 0_0_4 failed'
    crash
    up
    restart
    attribute events >log
    contains "$(<log)" "$before"
    run grep -vE '^[0-9T:Z-]+ [0-9.]+ (info|alert) [a-z]+ [^ ]+ .+$' log
    same "$output" ''
}

@test "the clock is saved, and runs only when resumed" {
    up_with 'clock advance 1h'
    crash
    up
    is clock/now 3600
    is clock/state paused
    ctl 'clock set speed=1000' 'clock resume'
    eventually clock_is_past 3700
    ctl 'clock pause'
    now=$(attribute clock/now)
    restart
    is clock/now "$now"
}

# Of standard input. copy_file_range() works only within the mount.
read_by() { # CALL
    if [[ $1 == copy_file_range ]]; then
        guarded ./read-by "$1" >"$MNT/fs/scratch/copy" && guarded cat "$MNT/fs/scratch/copy"
    else
        guarded ./read-by "$1" | cat
    fi
}

# Copying into one changes its part of the status.
without_file_systems() {
    jq 'del(.fs)'
}

@test "every call that reads gives the whole value, also when it has changed since the open" {
    cc -o read-by "$BATS_TEST_DIRNAME/../kernels/read_by.c"
    up_with 'drive add 0_0_4..0_0_59 size=128M' 'fs create scratch'
    for call in read splice sendfile copy_file_range; do
        attribute status.json | without_file_systems >long
        between "$(stat -c %s long)" $((9 * K)) "$M"
        read_by "$call" <"$CTL/status.json" | without_file_systems | cmp - long
        read_by "$call" <"$CTL/events" | cmp - <(attribute events)
        for delay in 5 86400 70; do
            {
                guarded stat - >/dev/null
                ctl "spares set delay=${delay}s"
                read_by "$call" | cmp - <(echo "$delay")
            } <"$CTL/spares/delay"
        done
        ctl 'spares set delay=300s'
    done
}

@test "an open file has the size of its value, or of the replies that are left" {
    up_raid 5 3
    same "$(guarded stat -c %s - <"$CTL/groups/rg0/state") $(guarded stat -c %s - <"$CTL/last-error")" '8 0'
    guarded cmp -s "$CTL/groups/rg0/state" <(echo optimal)
    same "$(guarded tail -n 2 "$CTL/metrics")" "$(attribute metrics | tail -n 2)"
    open_channel groups/rg0/control
    send 'verify\n'
    same "$(guarded tail -n 1 <&"$CHANNEL")" job=1
    same "$(reply)" ''
}
