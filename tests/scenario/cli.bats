#!/usr/bin/env bats
# The command line.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

nothing_is_left() {
    same "$(ls -A "$TMPDIR")" ''
    lacks "$(</proc/self/mounts)" "$WORK"
}

# Sets RUNNER.
start_run() {
    rm -f started
    in_background lunbox run --profile empty -- sh -c 'echo $$ >started; exec sleep 100'
    RUNNER=$!
    eventually test -s started
    defer signal_own KILL "$(<started)"
}

@test "--version and help need no array" {
    [[ $(lunbox --version) =~ ^lunbox\ [0-9]+\.[0-9]+\.[0-9]+$ ]] || fail "no version"
    contains "$(lunbox help)" 'wait'
    same "$(lunbox --help)" "$(lunbox help)"
    contains "$(lunbox help drive)" 'drive add SLOTS'
    contains "$(lunbox up --help)" '--profile'
    contains "$(lunbox help profiles)" 'group create rg0'
    contains "$(lunbox help reference)" 'ctl/groups/NAME/'
    exits 2 "did you mean 'drive'" lunbox help drvie
    fails 'cannot write to standard output' guarded sh -c 'lunbox help >/dev/full'
}

@test "bad usage is status 2, with or without an array" {
    exits 2 'no command' lunbox
    exits 2 "did you mean 'status'" lunbox stauts
    exits 2 "did you mean '--profile'" lunbox up --profil empty
    exits 2 "'b' is not expected" lunbox up a b
    exits 2 "did you mean 'threads'" lunbox up --engine thread
    exits 2 'needs a verb' lunbox drive
    exits 2 "'size=' is missing" lunbox lun create a group=rg0
    exits 2 'an argument is empty' lunbox up ''
    exits 2 'needs a command' lunbox run
    exits 2 'usage: wait group NAME' lunbox wait group rg0
    exits 2 "did you mean 'optimal'" lunbox wait group rg0 state=optimla
    absent "$LUNBOX_DIR"
}

@test "a missing or stopped array is status 1, with the way out" {
    fails 'there is no array' lunbox status
    fails 'there is no array' lunbox down
    up_with
    lunbox down
    fails "start it with 'lunbox up'" lunbox drive list
    fails "start it with 'lunbox up'" lunbox wait idle
    exits 0 'is not running' lunbox down
}

@test "the array is DIR, -C, LUNBOX_DIR or the current directory, in that order" {
    up_with
    contains "$(LUNBOX_DIR=none lunbox -C none status array)" health
    contains "$(LUNBOX_DIR=none lunbox -C array status)" health
    cd array
    contains "$(LUNBOX_DIR='' lunbox status)" health
    LUNBOX_DIR=none fails 'there is no array' lunbox status
}

@test "a profile's LUNs are saved when up returns, and before a line that takes the system drives away" {
    for last in 'lun create c size=1M group=rg0' 'drive add 0_0_5 size=128M' 'drive pull 0_0_0..0_0_3'; do
        up_with 'drive add 0_0_4 size=128M' 'group create rg0 level=0 drives=0_0_4' \
            'lun create '{a,b}' size=1M group=rg0' "$last"
        before=$(ls "$MNT/luns")
        [[ $before == $'a\nb'* ]]
        crash
        up
        same "$(ls "$MNT/luns")" "$before"
        guarded lunbox down --force
        rm -rf --one-file-system "$LUNBOX_DIR"
    done
}

@test "up takes an empty directory, refuses one with other files, and applies a profile once" {
    mkdir array
    echo precious >array/file
    fails 'is not an array and is not empty' lunbox up
    same "$(ls -A array)" file
    rm array/file
    up_with
    lunbox down
    up --profile default 2>said
    contains "$(<said)" 'the profile is not applied'
    absent "$LUN"
}

@test "--mount puts the mount elsewhere, where commands find it" {
    use_array "$WORK/array" "$WORK/some place/mnt"
    UP_OPTIONS=(--mount 'some place/mnt')
    up_raid 1 2
    fill
    lunbox wait lun lun0 state=online
    crash
    fails 'is not empty' lunbox up --mount "$WORK"
    lacks "$(</proc/self/mounts)" "$WORK"
    use_array "$WORK/array"
    up
    intact
}

@test "the host is synced unless --no-host-sync is given, each time" {
    up --profile empty --no-host-sync
    is array/host-sync off
    HOST_SYNC=on restart
    is array/host-sync on
}

@test "--foreground stays until down or a signal, and exits with 0" {
    for stop in down INT; do
        in_background lunbox up --foreground --profile empty 2>>said
        daemon=$!
        eventually lunbox status
        is array/pid "$daemon"
        if [[ $stop == down ]]; then lunbox down; else kill -INT "$daemon"; fi
        wait "$daemon"
        nothing_is_left
    done
}

@test "status shows health, alerts and countdowns" {
    up_raid 5 3 1
    contains "$(lunbox status)" 'health  ok'
    ctl 'drive fail 0_0_4' 'clock advance 1m'
    report=$(lunbox status)
    contains "$report" 'health  degraded'
    contains "$report" 'drive 0_0_4 has failed'
    contains "$report" 'takes a spare in 4m'
    same "$report" "$(attribute status)"
    same "$(lunbox status --json | jq -c '[.health, .groups[0].state, .luns[0].size, .clock.now]')" \
        '["degraded","degraded",8388608,60]'
}

@test "JSON stays valid, and events one a line, whatever a path holds" {
    odd=$'a "quoted" \\ caf\xc3\xa9 #=\'x\''
    use_array "$WORK/$odd"
    up_with
    lunbox drive add 1_0_0 size=128M "image=$odd.img"
    same "$(lunbox drive show 1_0_0 --json | jq -r .image)" "$WORK/$odd.img"

    worse=$'new\nline \t\x01 \xff.img'
    echo 'other data' >"$worse"
    lunbox drive add 1_0_1 size=128M "image=$worse"
    restart
    is drives/1_0_0/state unbound
    lunbox status --json | iconv -f UTF-8 -t UTF-8 >status.json
    same "$(jq -r '.drives[5].state' status.json)" foreign
    same "$(jq '.alerts | length' status.json)" 1
    lacks "$(attribute events)" $'\nline'
}

@test "wait returns when the value arrives, and names what it saw when it times out" {
    up_raid 1 2
    lunbox wait lun lun0 size=8M STATE=Online timeout=0s
    lunbox wait idle
    fails 'group rg0 has state=optimal, not faulted' lunbox wait group rg0 state=faulted timeout=50ms
    fails 'there is no group rg1' lunbox wait group rg1 state=optimal

    in_background lunbox wait group rg0 state=degraded
    waiter=$!
    eventually grep -q poll "/proc/$waiter/wchan"
    ctl 'drive fail 0_0_4'
    wait "$waiter"
}

@test "wait takes the value of every attribute as its file spells it, and other spellings" {
    up_with_pool
    ctl 'clock pause' 'lun create '{a,b}' size=1M pool=pool0' 'consistency-group create both luns=a,b' \
        'pool set pool0 window=1:00-2:00'
    await idle
    for object in cache:cache spares:spares power:power fast-cache:fast-cache clock:clock 'sp a:sp/a' \
        'lun a:luns/a' 'drive 0_0_4:drives/0_0_4' 'pool pool0:pools/pool0' 'group pool0.0:groups/pool0.0' \
        'consistency-group both:consistency-groups/both'; do
        read -ra words <<<"${object%:*}"
        for key in $(lunbox "${words[0]}" show "${words[@]:1}" --json | jq -r 'keys[]'); do
            [[ ! -f $CTL/${object#*:}/$key ]] ||
                lunbox wait "${words[@]}" "$key=$(attribute "${object#*:}/$key")" timeout=0s
        done
    done
    lunbox wait consistency-group both luns=a,b timeout=0s
    lunbox wait pool pool0 window=1:00-2:00 timeout=0s
    lunbox wait lun a read-time=0 timeout=0s
}

@test "wait idle returns only after a rebuild" {
    up_raid 5 3 1
    fill
    ctl 'group set rg0 rate=low' 'drive fail 0_0_4' 'clock advance 5m'
    lunbox wait idle
    is groups/rg0/state optimal
}

@test "wait fails when the array stops" {
    up_raid 1 2
    in_background lunbox wait group rg0 state=faulted 2>said
    waiter=$!
    eventually grep -q poll "/proc/$waiter/wchan"
    lunbox down
    eventually has_ended "$waiter"
    status=0
    wait "$waiter" || status=$?
    same "$status" 1
    contains "$(<said)" 'array'
}

@test "wait draws a progress bar on a terminal" {
    up_raid 5 3 1
    fill
    ctl 'group hold rg0 at=50%' 'drive fail 0_0_4' 'clock advance 5m'
    await group rg0 progress=50
    run guarded script -qec 'lunbox wait group rg0 state=optimal timeout=300ms' /dev/null </dev/null
    same "$status" 1
    contains "$output" '#                    ]  50%'
}

# shellcheck disable=SC2016
@test "run sets the environment, passes on the exit status and cleans up" {
    same "$(lunbox run -- sh -c 'cat "$LUNBOX_MNT/ctl/groups/rg0/state"; ls "$LUNBOX_DIR/mnt/luns"')" \
        $'optimal\nlun0'
    same "$(echo input | lunbox run --profile empty -- cat)" input
    exits 42 '' lunbox run --profile empty -- sh -c 'exit 42'
    exits 137 '' lunbox run --profile empty -- sh -c 'kill -KILL $$'
    exits 127 'cannot run ./missing' lunbox run --profile empty -- ./missing
    exits 126 "$EACCES" lunbox run --profile empty -- "$WORK"
    echo 'drive pull 1_1_1' >bad
    fails 'line 1' lunbox run --profile ./bad -- touch ran
    absent ran
    nothing_is_left
}

@test "run cleans up after a command that stops or restarts the array" {
    lunbox run --profile empty -- lunbox down
    lunbox run --profile empty -- sh -c 'lunbox down && lunbox up'
    nothing_is_left
}

@test "run passes a signal on, and cleans up even if it is killed" {
    start_run
    kill -TERM "$RUNNER"
    status=0
    wait "$RUNNER" || status=$?
    same "$status" 143
    nothing_is_left

    start_run
    kill -KILL "$RUNNER"
    eventually rmdir "$TMPDIR"
    lacks "$(</proc/self/mounts)" "$WORK"
}
