#!/usr/bin/env bash
# The scenarios that run in each guest. They share one array, since starting a program is slow there.
# shellcheck disable=SC2016 # commands for other shells expand their own variables
# shellcheck disable=SC2317 # scenarios are called by name

STAGE=$(dirname "$0")
# shellcheck source=tests/scenario/helpers.bash
source "$STAGE/helpers.bash"

SCENARIO_SECONDS=90
TOOLS=(gnu busybox uutils)
CALLS=(read splice sendfile copy_file_range)

with() { # TOOLS PROGRAM ARGUMENT...
    case $1 in
    gnu) "${@:2}" ;;
    busybox) busybox "${@:2}" ;;
    uutils) coreutils "${@:2}" ;;
    esac
}

# One write, by the shell itself.
say() { # COMMAND
    echo "$1" >"$CTL/control" || fail "$1: $(<"$CTL/last-error")"
}

# Of standard input. copy_file_range() works only within the mount.
read_by() { # CALL [rewound]
    if [[ $1 == copy_file_range ]]; then
        read-by "$@" >"$MNT/fs/scratch/copy" && echo "$(<"$MNT/fs/scratch/copy")"
    else
        read-by "$@"
    fi
}

# The value grows and shrinks, and a NUL too many would show.
follows_changes() { # COMMAND...
    local delay
    for delay in 5 86400 70; do
        say "spares set delay=${delay}s"
        same "$* $("$@" <"$CTL/spares/delay" | busybox tr '\0' @)" "$* $delay"
    done
}

scenario_each_call_reads_a_value_that_grows_and_shrinks() {
    for call in "${CALLS[@]}"; do
        follows_changes read_by "$call"
    done
}

# Emptying the copy changes the status, so that comes first.
scenario_each_call_reads_a_long_file_and_the_log() {
    for file in status.json events; do
        for call in "${CALLS[@]}"; do
            exec 3>"$MNT/fs/scratch/copy"
            whole=$(<"$CTL/$file")
            between "${#whole}" $((9 * K)) "$M"
            if [[ $call == splice ]]; then
                read-by "$call" <"$CTL/$file" | busybox dd status=none >&3
            else
                read-by "$call" <"$CTL/$file" >&3
            fi
            busybox cmp - "$MNT/fs/scratch/copy" <<<"$whole" || fail "$call gives another $file"
        done
    done
}

scenario_descriptors_that_were_opened_earlier_each_read_the_current_value() {
    for call in "${CALLS[@]}"; do
        say 'spares set delay=70s'
        exec 3<"$CTL/spares/delay" 4<"$CTL/spares/delay" 5<"$CTL/spares/delay"
        [[ -s /dev/fd/3 && -s /dev/fd/4 && -s /dev/fd/5 ]] || fail "an open file has no size"
        same "$call $(read_by "$call" <&3)" "$call 70"
        say 'spares set delay=86400s'
        same "$call $(read_by "$call" <&4)" "$call 86400"
        say 'spares set delay=5s'
        same "$call $(read_by "$call" <&5 | busybox tr '\0' @)" "$call 5"
    done
}

scenario_readers_of_a_changing_value_each_get_a_whole_one() {
    while [[ ! -e enough ]]; do
        say 'spares set delay=5s' && say 'spares set delay=86400s'
    done &
    changer=$! readers=()
    for reader in 1 2 3; do
        printf "$CTL/spares/delay %.0s" {1..150} | busybox xargs busybox cat >"read$reader" &
        readers+=($!)
    done
    wait "${readers[@]}"
    : >enough
    wait "$changer"
    same "$(cat read? | wc -l) $(cat read? | tr '\0' @ | sort -u | xargs)" '450 5 86400'
}

scenario_each_set_of_tools_reads_the_control_tree() {
    for tools in "${TOOLS[@]}"; do
        follows_changes with "$tools" cat
        whole=$(<"$CTL/status.json")
        with "$tools" cp "$CTL/status.json" "$tools.json"
        [[ $(<"$tools.json") == "$whole" ]] || fail "cp of $tools gives another status"
        same "$tools $(with "$tools" tail -n 1 "$CTL/status.json")" "$tools ${whole##*$'\n'}"
        same "$tools $(with "$tools" wc -c <"$CTL/groups/rg0/state")" "$tools 8"
    done
}

scenario_each_set_of_tools_reads_replies() {
    exec 3<>"$CTL/control"
    for tools in "${TOOLS[@]}"; do
        echo 'lun locate lun0 offset=1M' >&3
        contains "$tools: $(with "$tools" cat <&3)" "$tools: drive="
        ! echo 'lun destroy nothing' >&3 2>/dev/null || fail "a bad command was taken"
        contains "$tools: $(with "$tools" cat <&3)" nothing
    done
    # That of uutils opens its input again by name, and so never sees this descriptor.
    for tools in gnu busybox; do
        echo 'lun locate lun0 offset=1M' >&3
        contains "$tools: $(with "$tools" tail -n 1 <&3)" "$tools: drive="
    done
}

# A call may be refused, but only with the error on which programs fall back.
reads_lun_as() { # TEXT
    local got
    got=$(read-by sendfile rewound <&3 2>&1 | busybox head -c 26) || true
    [[ $got == "$1"* || $got == 'sendfile: Invalid argument' ]] || fail "expected '$1', got '${got:0:26}'"
}

scenario_a_held_lun_is_never_stale() {
    say 'lun create held size=64K pool=pool0 thin=on'
    printf '%-32s' first 1<>"$MNT/luns/held"
    exec 3<"$MNT/luns/held"
    reads_lun_as first
    printf second 1<>"$MNT/paths/b/held"
    reads_lun_as second
    say 'lun fault held error op=read'
    reads_lun_as 'sendfile: Input/output'
    say 'lun heal held'
    same "$(read-by mmap <&3 | busybox head -c 6)" second
    printf third 1<>"$MNT/paths/b/held"
    { dd iflag=direct count=0 status=none && read-by sendfile rewound >direct; } <&3
    same "$(busybox head -c 5 direct)" third
}

scenario_each_set_of_tools_copies_a_lun() {
    say 'lun create source size=256K group=rg0'
    say 'lun create target size=256K group=rg0'
    for tools in "${TOOLS[@]}"; do
        busybox head -c $((256 * K)) /dev/urandom >model
        with "$tools" cp model "$MNT/luns/source"
        with "$tools" cp "$MNT/luns/source" "$MNT/luns/target"
        with "$tools" cat "$MNT/luns/target" | busybox cmp - model
    done
}

has_followed() { # FILE TEXT
    [[ $(<"$1") == *"$2"* ]]
}

scenario_the_log_is_followed() {
    touch by-{lunbox,gnu,busybox,uutils}
    lunbox events --follow >by-lunbox &
    tail -s 0.1 -f "$CTL/events" >by-gnu &
    busybox tail -f "$CTL/events" >by-busybox &
    coreutils tail --use-polling -s 0.1 -f "$CTL/events" >by-uutils &
    for name in early late; do
        say "lun create $name size=1M group=rg0"
        for follower in lunbox "${TOOLS[@]}"; do
            eventually has_followed "by-$follower" "lun $name "
        done
    done
}

scenario_a_file_system_loses_what_each_set_of_tools_has_not_synced() {
    say 'fs create data'
    echo text >text
    for tools in "${TOOLS[@]}"; do
        with "$tools" cp text "$MNT/fs/data/$tools"
        sync "$MNT/fs/data/$tools" "$MNT/fs/data"
        with "$tools" cat text >>"$MNT/fs/data/$tools"
        same "$(with "$tools" cat "$MNT/fs/data/$tools")" $'text\ntext'
    done
    echo risky >"$MNT/fs/data/risky"
    say 'fs crash data'
    say 'fs online data'
    for tools in "${TOOLS[@]}"; do
        same "$(with "$tools" cat "$MNT/fs/data/$tools")" text
    done
    absent "$MNT/fs/data/risky"
}

scenario_crashtest_finds_a_missing_sync_as_a_plain_user() {
    local test=(as_nobody lunbox crashtest --setup 'echo old >config; echo new >new'
        --check 'read -r line <config && [ "$line" = old -o "$line" = new ]' -- sh -ec)
    found=$("${test[@]}" 'busybox cat new >draft; coreutils mv draft config') && fail "nothing was found: $found"
    contains "$found" "A rename can reach the disk before the file's data"
    contains "$("${test[@]}" 'coreutils cp new draft; sync draft; busybox mv draft config')" '0 findings'
}

has_hits() { # COUNT
    [[ $(<"$CTL/luns/stuck/faults") == *"hits=$1" ]]
}

scenario_a_stalled_write_holds_up_only_what_doctor_says() {
    say 'lun create stuck size=1M group=rg0'
    said=$(lunbox doctor | grep ' kernel ')
    say 'lun fault stuck stall op=write offset=0 length=4K'
    printf a 1<>"$MNT/luns/stuck" &
    eventually has_hits 1
    { : <"$MNT/luns/stuck" && : >closed; } &
    { busybox dd if=/dev/zero of="$MNT/luns/stuck" bs=4096 seek=8 count=1 conv=notrunc status=none && : >written; } &
    busybox dd if=/dev/zero of="$MNT/paths/a/stuck" bs=4096 seek=9 count=1 conv=notrunc status=none
    [[ $said == *'close()'* ]] || eventually test -e closed
    [[ $said == *'other writes'* ]] || eventually test -e written
    sleep 1
    [[ $said != *'close()'* ]] || absent closed
    [[ $said != *'other writes'* ]] || absent written
    say 'lun heal stuck'
    wait
    [[ -e closed && -e written ]] || fail "healing did not end the wait"
}

device_bytes() { # DEVICE
    echo $(($(<"/sys/block/${1##*/}/size") * 512))
}

scenario_the_partitions_of_an_attached_lun_appear() {
    local device
    lunbox lun create parted size=16M group=rg0
    echo ,4M | sfdisk -q "$MNT/luns/parted"
    device=$(lunbox attach parted)
    same "$(blockdev --getsize64 "${device}p1")" $((4 << 20))
    lunbox detach parted
}

scenario_an_attached_device_grows_with_its_lun() {
    say 'lun create grows size=8M group=rg0'
    device=$(lunbox attach grows)
    same "$(<"/sys/block/${device##*/}/loop/dio") $(device_bytes "$device")" "1 $((8 * M))"
    say 'lun expand grows size=12M'
    same "$(device_bytes "$device")" $((12 * M))
    echo data | write_at "$device" $((11 * M)) conv=fsync
    same "$(read_at "$MNT/luns/grows" $((11 * M)) 4)" data
    lunbox detach grows
    is luns/grows/device ''
}

scenario_a_mounted_lun_keeps_its_files() {
    say 'lun create disk size=16M pool=pool0 thin=on'
    lunbox mount disk disk --mkfs ext4
    echo kept >disk/file
    is luns/disk/mounted "$PWD/disk"
    lunbox unmount disk
    absent disk/file
    lunbox mount disk disk
    same "$(<disk/file)" kept
    lunbox unmount disk
}

scenario_the_recipe_for_multipath_fails_over_both_ways() {
    said=$("$STAGE/multipath.sh")
    same "${said##*$'\n'}" intact
    same "$(dmsetup ls) $(losetup --list)" 'No devices found '
}

# That user's daemon cannot resize the device, and nothing here looks at the LUN before losetup does.
scenario_root_resizes_and_mounts_a_plain_users_lun() {
    printf '%s\n' 'cache set size=16M' 'drive add 0_0_4 size=256M' 'group create rg0 level=0 drives=0_0_4' \
        'lun create lun0 size=16M group=rg0' >profile
    as_nobody lunbox up theirs --no-host-sync --profile profile
    device=$(lunbox -C theirs attach lun0)
    as_nobody sh -c 'echo lun expand lun0 size=24M >theirs/mnt/ctl/control'
    same "$(device_bytes "$device")" $((16 * M))
    losetup --set-capacity "$device"
    same "$(device_bytes "$device")" $((24 * M))
    lunbox -C theirs mount lun0 disk --mkfs ext4
    as_nobody sh -c 'echo mine >disk/file'
    lunbox down theirs --force
    lacks "$(</proc/mounts)" "$PWD"
}

# With the newer protocol, QEMU would give the type of the host's own file system.
scenario_9p_is_named_with_its_cure() {
    mkdir share
    mount -t 9p -o trans=virtio,version=9p2000.u,msize=65536,access=any share share
    said=$(as_nobody lunbox doctor share/array) && fail "doctor finds nothing: $said"
    contains "$said" 'fail  mount point       fusermount3 refuses to mount on 9p'
    mkdir -m 777 share/mnt
    fails 'refuses to mount on 9p' as_nobody lunbox up array --profile empty --mount share/mnt
    contains "$message" '0x01021997 is forbidden'
    contains "$message" 'a --mount directory'
    rmdir share/mnt
    umount share
}

scenario_the_array_stops_cleanly() {
    lunbox down
    same "$(<"$LUNBOX_DIR/log")" ''
    lacks "$(busybox dmesg)" 'Call Trace'
}

# Each is a process group, so that what it leaves in the background ends with it.
run() { # SCENARIO
    local title=${1#scenario_} started=$SECONDS scenario timer ended status=0
    mkdir -m 777 "$WORK/$title"
    set -m
    (
        set -eEo pipefail
        trap 'echo "failed at lines $LINENO ${BASH_LINENO[*]}: $BASH_COMMAND" >&2' ERR
        cd "$WORK/$title"
        "$1"
    ) >"$WORK/$title.log" 2>&1 &
    scenario=$!
    busybox sleep "$SCENARIO_SECONDS" &
    timer=$!
    set +m
    wait -n -p ended "$scenario" "$timer"
    status=$?
    disown -a
    kill -KILL -- "-$scenario" "-$timer" 2>/dev/null
    [[ $ended == "$scenario" ]] || echo "it hung" >>"$WORK/$title.log"
    if [[ $ended == "$scenario" && $status == 0 ]]; then
        echo "ok ${title//_/ } ($((SECONDS - started)) s)"
    else
        echo "not ok ${title//_/ } (status $status)"
        sed 's/^/  /' "$WORK/$title.log"
    fi
}

export WORK=/dev/shm/work
export LC_ALL=C PATH=$STAGE/bin:/usr/bin:/bin:/usr/sbin:/sbin TMPDIR=$WORK HOME=$WORK
mkdir -m 1777 "$WORK"
cd "$WORK" || exit
use_array "$WORK/array"
echo "Linux $(uname -r), with $(busybox | sed -n '1s/ (.*//p') and uutils $(coreutils cat --version | sed 's/.* //')"
up_with 'cache set size=16M' 'drive add 0_0_4..0_0_59 size=256M' 'drive add 1_0_0..1_0_59 size=256M' \
    'group create rg0 level=5 drives=0_0_4..0_0_6' 'pool create pool0 drives=0_0_7..0_0_11 raid=5:4+1 slice=4M' \
    'lun create lun0 size=8M group=rg0' 'fs create scratch' || exit
mapfile -t chosen < <(grep -oE '^scenario_[a-z0-9_]+' "$0" | grep -E "$(<"$STAGE/chosen")")
for name in "${chosen[@]}"; do
    run "$name"
done
echo "planned ${#chosen[@]}"
