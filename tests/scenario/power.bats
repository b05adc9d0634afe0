#!/usr/bin/env bats
# Mains, batteries, failed parts and the vault.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/writers.bash
source "$BATS_TEST_DIRNAME/writers.bash"

KEEP_DIRTY=on

up_dirty() {
    up_raid 5 3
    put 1000 "$M"
    is_dirty
}

states_are() { # POWER CACHE
    is power/state "$1"
    is cache/state "$2"
}

# Leaves the vault as the only place that has the dirty pages.
dump_and_delete_nvram() {
    ctl 'power off' 'clock advance 20s'
    is power/state off
    rm "$LUNBOX_DIR/nvram"
}

# Overwrites the dumped copy of the text.
damage_vault() { # TEXT SLOT...
    local slot found
    for slot in "${@:2}"; do
        found=$(head -c 32M "$LUNBOX_DIR/drives/$slot.img" | grep -aboF "$1")
        printf 'damage' | write_at "$LUNBOX_DIR/drives/$slot.img" "${found%%:*}" conv=fsync
    done
}

# Runs `power VERB` for each part of a list joined by +.
each_part() { # VERB PARTS
    local parts
    IFS=+ read -ra parts <<<"$2"
    ctl "${parts[@]/#/power $1 }"
}

stays_write_back() { # PARTS
    echo "$1"
    each_part fault "$1"
    ctl 'clock advance 1m'
    states_are on enabled
    is array/health degraded
    same "$(attribute power/faults | sort)" "$(tr + '\n' <<<"$1" | sort)"
    is_dirty
    each_part heal "$1"
}

turns_write_through() { # PARTS
    echo "$1"
    put 0 4096
    is_dirty
    each_part fault "$1"
    ctl 'clock advance 1m'
    states_are on disabled
    contains "$(alerts)" 'write caching is disabled'
    await cache dirty=0
    put 4096 4096
    is cache/dirty 0
    each_part heal "$1"
    states_are on enabled
}

dumps() { # PARTS SECONDS-ON-BATTERY [WHY-POWER-ON-IS-REFUSED]
    echo "$1"
    put 777 70000
    each_part fault "$1"
    if (($2 > 0)); then
        ctl "clock advance $(($2 - 1))s"
        states_are battery enabled
        ctl 'clock advance 1s'
    fi
    ctl 'clock advance 4s'
    states_are dumping dumping
    ctl 'clock advance 1s'
    is power/state off
    rm "$LUNBOX_DIR/nvram"
    [[ -z ${3:-} ]] || fails "$3" lunbox power on
    each_part heal "$1"
    ctl 'power on'
    is array/health ok
    reads_back
}

power_off_under_writers() { # SEED
    start_writers "$1"
    ctl 'power off'
    await_writes 10
    dump_and_delete_nvram
    writers_fail "$EIO"
    ctl 'power on'
}

power_cut_under_writers() { # SEED
    start_writers "$1"
    ctl 'power cut'
    writers_fail "$EIO"
    ctl 'power on'
}

@test "power off runs 15s on battery, quiesces for 5s, dumps and is off" {
    up_dirty
    ctl 'power off'
    contains "$(lunbox status)" 'on battery for another 15s'
    ctl 'clock advance 14999ms'
    states_are battery enabled
    put $((2 * M)) 4096
    reads_back
    ctl 'clock advance 1ms'
    states_are dumping dumping
    fails "$EIO" put 0 512
    ctl 'clock advance 4999ms'
    states_are dumping dumping
    ctl 'clock advance 1ms'
    is power/state off

    is luns/lun0/state offline
    is sps/a/used 0
    for file in "$LUN" "$MNT"/paths/{a,b}/lun0; do
        fails "$EIO" read_at "$file" 0 512
    done
    contains "$(lunbox status)" 'the power is off'
    guarded find "$CTL" -type f -exec cat {} + >/dev/null
    fails "'power on'" lunbox sp boot a

    rm "$LUNBOX_DIR/nvram"
    ctl 'power on'
    states_are on enabled
    is array/health ok
    intact
}

@test "MCx, AC Power Glitch Ride-Through: power on within 15s raises no alert, and the next failure has 15s again" {
    up_dirty
    dirty=$(attribute cache/dirty) standing=$(alerts)
    for _ in 1 2; do
        ctl 'power off' 'clock advance 14s'
        is power/state battery
        is array/health ok
        same "$(alerts)" "$standing"
        ctl 'power on'
    done
    lacks "$(lunbox events)" ' alert power '
    ctl 'clock advance 1m'
    states_are on enabled
    is cache/dirty "$dirty"
    lacks "$(attribute events)" dumping
    intact
}

@test "the timers run by themselves on a running clock" {
    up_dirty
    ctl 'power off' 'clock set speed=100' 'clock resume'
    await power state=off
    ctl 'power on'
    intact
}

@test "power on, a cut or kill -9 during the quiesce loses nothing" {
    up_dirty
    for interruption in 'power on' 'power cut' kill; do
        put 5000 70000
        ctl 'power off' 'clock advance 17s'
        if [[ $interruption == kill ]]; then
            crash
            up
        else
            ctl "$interruption" 'power on'
        fi
        ctl 'clock advance 1m'
        states_are on enabled
        reads_back
    done
    intact
}

@test "time without power starts no sparing and no rebuild" {
    up_raid 5 3 1
    put 0 "$M"
    ctl 'power cut' 'clock advance 1h' 'power on'
    is array/health ok
    is drives/0_0_7/state unbound
    same "$(attribute status.json | jq '.jobs | length')" 0
    intact
}

@test "no acknowledged write is lost to power off, even without nvram" {
    healthy_and_degraded power_off_under_writers 41
}

@test "no acknowledged write is lost to power cut" {
    healthy_and_degraded power_cut_under_writers 51
}

@test "power cut makes no dump, so it needs nvram" {
    up_dirty
    ctl 'power cut'
    is power/state off
    fails "$EIO" read_at "$LUN" 0 512
    rm "$LUNBOX_DIR/nvram"
    ctl 'power on'
    is luns/lun0/state offline
    contains "$(attribute luns/lun0/reason)" nvram
    ctl 'lun accept-loss lun0'
    head -c 8M /dev/zero >model
    intact
}

@test "up restores the power, after down or kill -9 while it was off" {
    up_dirty
    dump_and_delete_nvram
    restart
    states_are on enabled
    reads_back
    put 0 70000
    dump_and_delete_nvram
    crash
    up
    reads_back
    put 9000 70000
    ctl 'power cut'
    lunbox down
    rm "$LUNBOX_DIR/nvram"
    up
    intact
}

@test "an old dump is not restored over newer data" {
    up_dirty
    dump_and_delete_nvram
    ctl 'power on'
    put 0 $((2 * M))
    ctl 'cache flush' 'power cut' 'power on'
    restart
    intact
}

@test "the cache stays write-back with a failed part that has a twin, and with any supplies or fans" {
    up_dirty
    for parts in {ac,battery,battery-link,supply,fan,heat}-{a,b} supply-a+supply-b fan-a+fan-b \
        battery-a+battery-link-a; do
        stays_write_back "$parts"
    done
    is array/health ok
    intact
}

@test "the cache writes through when no running controller has a battery" {
    up_raid 5 3
    for parts in battery-a+battery-b battery-link-a+battery-link-b battery-a+battery-link-b; do
        turns_write_through "$parts"
    done
    ctl 'sp fail b'
    turns_write_through battery-a
    intact
}

@test "the array dumps after 15s without mains, and at once for heat or its first enclosure" {
    up_raid 5 3
    dumps ac-a+ac-b 15
    dumps heat-a+heat-b 0 'controller is too hot'
    dumps enclosure-heat 0 'enclosure is too hot'
    dumps enclosure-supply 0 'power supply'
    ctl 'sp fail b'
    dumps ac-a 15
    ctl 'sp fail a'
    dumps heat-b 0
    intact
}

@test "failed parts survive a restart, except the mains" {
    up_raid 5 3
    each_part fault ac-a+battery-a+battery-b
    exits 2 "did you mean 'fan-a'" lunbox power fault fana
    restart
    is power/faults $'battery-a\nbattery-b'
    states_are on disabled
}

@test "the cache is write-back without one system drive, and write-through without two" {
    up_dirty
    ctl 'drive pull 0_0_1'
    is cache/state enabled
    is_dirty
    ctl 'drive fail 0_0_2'
    is cache/state disabled
    contains "$(attribute cache/reason)" vault
    await cache dirty=0
    put 0 4096
    is cache/dirty 0
    ctl 'drive heal 0_0_2'
    is cache/state enabled
    intact
}

@test "the vault survives the loss of any one system drive, before or after the dump" {
    up_raid 5 3
    for slot in 0_0_{0..3}; do
        put 1000 70000
        dump_and_delete_nvram
        ctl "drive pull $slot" 'power on'
        reads_back

        put 9000 70000
        dump_and_delete_nvram
        ctl "drive insert $slot" 'power on'
        reads_back
    done
    intact
}

@test "a vault that is damaged on one drive is read from another, and on all loses that record" {
    up_raid 5 3
    printf 'first dump' | tee model | write_at "$LUN" 0
    dump_and_delete_nvram
    damage_vault 'first dump' 0_0_0
    ctl 'power on'
    intact

    printf 'second dump' | write_at "$LUN" 0
    dump_and_delete_nvram
    damage_vault 'second dump' 0_0_{0..3}
    ctl 'power on'
    is luns/lun0/lost '0 512'
    contains "$(attribute events)" 'has lost 512 to damage in the vault'
    fails "$EIO" read_at "$LUN" 0 512
    put 0 512
    intact
}

@test "dirty pages of a faulted group go through the vault" {
    up_dirty
    ctl 'drive pull 0_0_4,0_0_5'
    dump_and_delete_nvram
    ctl 'power on'
    is_dirty
    contains "$(alerts)" 'LUN lun0 has dirty pages that are kept'
    ctl 'drive insert 0_0_4,0_0_5'
    await_optimal
    intact
}
