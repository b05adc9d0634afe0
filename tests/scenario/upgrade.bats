#!/usr/bin/env bats
# What a user sees of the upgrade from format 1, and of directories that are copied or restored.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "the first start on format 1 says that it upgrades, and no later one does" {
    thaw format-1-vaulted
    up 2>said
    contains "$(<said)" 'upgraded from format 1 to format 2'
    contains "$(head -1 array/hardware)" '# lunbox format 2 '
    crash
    up 2>said
    lacks "$(<said)" upgraded
    same "$(attribute events | grep -c upgraded)" 1
}

@test "a start that is refused leaves an array in format 1" {
    thaw format-1-vaulted
    rm array/drives/0_0_{0..3}.img
    fails 'no system drive' up
    lacks "$(cat array/hardware array/state/*)" '# lunbox format 2 '
}

@test "a whole directory that is restored from a backup just starts" {
    KEEP_DIRTY=1 up_raid 5 3
    fill
    lunbox down
    cp -a array backup
    cp model backup.model
    up
    fill
    ctl 'lun create later size=1M group=rg0' 'drive pull 0_0_0'
    restart
    lunbox down

    rm -r array
    mv backup array
    mv backup.model model
    up
    is array/health ok
    absent "$MNT/luns/later"
    lacks "$(attribute events | grep -vF '[spares-short]')" ' alert '
    verifies_clean
    intact
}

@test "images that are all from one backup start once the witness is deleted" {
    up_raid 5 3
    fill
    lunbox down
    cp -a array/drives backup
    cp model backup.model
    up
    fill
    ctl 'lun create later size=1M group=rg0'
    lunbox down

    rm -r array/drives
    mv backup array/drives
    mv backup.model model
    fails 'state/generation' up
    rm array/state/generation
    up
    is array/health ok
    intact
}

@test "the system drives of a copy that has been used do not change the original" {
    up_raid 5 3
    fill
    lunbox down
    cp -a array copy
    use_array "$WORK/copy"
    up
    ctl 'lun destroy lun0'
    lunbox down

    use_array "$WORK/array"
    mv array/drives/0_0_3.img own.img
    cp copy/drives/0_0_{0..3}.img array/drives
    fails 'has the configuration of another copy of this array' up
    mv own.img array/drives/0_0_3.img
    up
    same "$(attribute events | grep -c 'has the configuration of another copy')" 3
    is array/health ok
    intact
}
