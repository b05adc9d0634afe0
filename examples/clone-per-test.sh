#!/usr/bin/env bash
# Prepare a LUN once, and give each test a clone of it.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run --profile hybrid -- "$0" inside
cd "$LUNBOX_DIR"

head -c 4M /dev/urandom >prepared
dd if=prepared of=mnt/luns/lun0 bs=1M status=none

for test in first second third; do
    lunbox lun clone lun0 "as=$test"
    cmp -n 4M prepared "mnt/luns/$test"
    echo "The $test test may do what it likes" | dd "of=mnt/luns/$test" status=none
    lunbox lun destroy "$test"
done

cmp -n 4M prepared mnt/luns/lun0
echo intact
