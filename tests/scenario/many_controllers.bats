#!/usr/bin/env bats
# More than two controllers. The titles name the parts of Hitachi's article on the VSP 5000.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/writers.bash
source "$BATS_TEST_DIRNAME/writers.bash"

KEEP_DIRTY=on

up_with_six() {
    up_raid 5 3
    ctl 'sp add' 'sp add'
}

each() { # ATTRIBUTE
    (cd "$MNT/ctl/sps" && guarded cat ./*/"$1" | paste -sd ' ')
}

cached() {
    attribute luns/lun0/cached | grep -v ' 0 0$' | paste -sd ,
}

@test "sp add adds pairs up to twelve, each with a side, a pair and a path, and they stay" {
    up_raid 5 3
    put 0 "$M"
    same "$(guarded ls "$MNT/paths" | paste -sd ' ')" 'a b'
    absent "$MNT/paths/c"
    fails 'no controller c' lunbox sp fail c
    fails 'no controller c' lunbox lun trespass lun0 to=c
    fails 'no pair 1' lunbox enclosure set 0_0 pair=1
    ctl 'sp add' 'sp add' 'sp add' 'sp add' 'sp add' 'enclosure set 0_0 pair=5'
    fails 'at most 12' lunbox sp add
    is cache/dirty "$M"
    LUN=$MNT/paths/c/lun0 reads_back
    crash
    up
    same "$(guarded ls "$MNT/paths" | paste -sd ' ')" 'a b c d e f g h i j k l'
    same "$(each side)" 'A B A B A B A B A B A B'
    same "$(each pair)" '0 0 1 1 2 2 3 3 4 4 5 5'
    is enclosures/0_0/pair 5
    LUN=$MNT/paths/l/lun0 reads_back
    intact
}

@test "a new LUN goes to the controller with fewest, and can be trespassed to any that is up" {
    up_with_six
    for owner in b c d e f a; do
        ctl "lun create on-$owner size=1M group=rg0"
        is "luns/on-$owner/owner" "$owner"
    done
    ctl 'lun trespass on-c to=f' 'lun create more size=1M group=rg0' 'lun trespass on-e'
    is luns/on-c/owner f
    is luns/more/owner c
    is luns/on-e/owner f
    ctl 'sp fail f'
    is luns/on-c/owner e
    fails 'controller f is down' lunbox lun trespass lun0 to=f
    ctl 'sp fail e'
    is luns/on-c/owner b
    ctl 'lun trespass on-e to=d' 'sp boot f'
    is luns/on-c/owner f
    is luns/on-e/owner d
    lunbox down
    rm "$LUNBOX_DIR/hardware"
    up
    is luns/on-c/owner f
}

@test "Tables 1 and 2: where data is cached, and what crosses between pairs" {
    up_with_six
    ctl 'enclosure set 0_0 pair=2'
    head -c 8M /dev/urandom >data
    once() { guarded dd conv=notrunc count=1 status=none "$@"; }

    once if=data of="$LUN" bs=512K
    same "$(cached)" "a $((512 * K)) 0,f 0 $((512 * K))"
    is sps/f/dirty $((512 * K))
    is cache/transfers $((512 * K))
    ctl 'cache flush' 'cache drop'
    is cache/transfers $((512 * K))

    once if="$LUN" of=/dev/null bs=512K
    same "$(cached)" "e $((256 * K)) 0,f $((256 * K)) 0"
    is cache/transfers "$M"

    ctl 'cache drop' 'lun trespass lun0 to=d'
    once if="$LUN" of=/dev/null bs=8K skip=7
    same "$(cached)" "d $((8 * K)) 0"
    is cache/transfers $((M + 8 * K))

    for page in 20 40 30; do
        once if=data of="$LUN" bs=8K seek=$((page * 8))
    done
    same "$(cached)" "a 0 $((8 * K)),c 0 $((8 * K)),d $((32 * K)) 0,e 0 $((8 * K))"
    is cache/transfers $((M + 24 * K))
}

@test "Figures 1 and 3: a side fails, and pages and shared memory are mirrored again" {
    up_with_six
    put 0 "$M"
    same "$(each shared-memory)" 'primary mirror reserved reserved none none'
    ctl 'sp fail a'
    same "$(each shared-memory)" 'none primary mirror reserved reserved none'
    same $(($(attribute sps/c/dirty) + $(attribute sps/e/dirty))) "$M"
    ctl 'power fault side-b'
    same "$(each state)" 'down down up down up down'
    same "$(each shared-memory)" 'none none primary none mirror none'
    same "$(each dirty)" "0 0 $M 0 $M 0"
    is cache/state enabled
    contains "$(alerts)" "controller d is down; 'power heal side-b' starts it"
    fails 'power heal side-b' lunbox sp boot d
    ctl 'power heal side-b'
    same "$(each state)" 'down up up up up up'
    same "$(each shared-memory)" 'none mirror primary reserved reserved none'
    is cache/dirty "$M"
    intact
}

@test "chaos fails several of twelve, and whole sides, under writers that see no error" {
    up_with_six
    ctl 'sp add' 'sp add' 'sp add'
    start_writers 1
    lunbox chaos --seed 1 --steps 40 >told
    stop_writers
    contains "$(cat told)" 'power fault side-'
    between "$(grep -o 'sp fail .' told | sort -u | wc -l)" 3 12
    same "$(each state | tr ' ' '\n' | uniq)" up
    intact
}

@test "a side stays down over a restart, and with both down nothing is lost" {
    up_with_six
    put 0 "$M"
    ctl 'power fault side-a'
    crash
    up
    same "$(each state)" 'down up down up down up'
    put "$M" "$M"
    ctl 'power fault side-b'
    is array/health faulted
    fails "$EIO" read_at "$LUN" 0 512
    restart
    same "$(each state)" 'down down down down down down'
    ctl 'power heal side-a'
    intact
}
