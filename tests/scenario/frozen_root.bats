#!/usr/bin/env bats
# What the arrays of frozen.bats have stored about the boot and the user that made them.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Nobody has flushed that write, so after a reboot its loss is a tear and is not listed.
loses_of_last_write() { # RANGE
    local at
    at=$(grep -aboF -m1 'logged 1901 1 ' array/nvram | head -n 1 | cut -d: -f1)
    printf damaged | write_at array/nvram "$at"
    up
    is luns/logged/state online
    is luns/logged/lost "$1"
    lunbox down --force
    rm -r array
}

@test "an array of format 2 knows whether damage to its log may be a tear" {
    needs_root 'a bind mount'
    thaw format-2-torn
    loses_of_last_write ''

    thaw format-2-torn
    touch array/nvram.untorn
    loses_of_last_write '1946624 1024'

    thaw format-2-torn
    echo 00000000-0000-4000-8000-000000000001 >boot_id
    mount --bind boot_id /proc/sys/kernel/random/boot_id
    defer umount /proc/sys/kernel/random/boot_id
    loses_of_last_write '1946624 1024'
}

@test "an array of format 2 has the program for alerts that its owner has set" {
    needs_root "root's array"
    thaw format-2-settings
    up
    contains "$(attribute array/notify)" /bin/true
}
