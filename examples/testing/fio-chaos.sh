#!/usr/bin/env bash
# fio writes and verifies while drives and controllers fail under it, and sees no error.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
cd "$LUNBOX_DIR"

lunbox cache set size=16M # smaller than the load, so that reads reach the drives
lunbox chaos --seed 1 --steps 20 >replay.sh &
chaos=$!
trap 'kill "$chaos" 2>/dev/null || true' EXIT

while kill -0 "$chaos" 2>/dev/null; do
    fio --name=verify --filename=mnt/luns/lun0 --size=32M --direct=1 --fallocate=none \
        --rw=randwrite --bsrange=4k-256k --ioengine=libaio --iodepth=8 --randseed="$RANDOM" \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --output=/dev/null
done
wait "$chaos"

grep -v '^sleep' replay.sh
[[ $(<mnt/ctl/array/health) == ok ]]
echo "as expected"
