#!/usr/bin/env bash
# In the guest of tests/kernels: what Linux's md RAID 6 with a journal writes to its drives, for each byte.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
MIB=128

sectors_written() {
    awk '{ sum += $7 } END { print sum }' /sys/block/loop[0-6]/stat
}

count() { # JOB FIO-OPTION...
    local before
    before=$(sectors_written)
    fio --name=bench --filename=/dev/md0 --size="${MIB}M" --direct=1 --ioengine=libaio --norandommap \
        --end_fsync=1 --output-format=json "${@:2}" >/dev/shm/fio.json
    echo "ok $1 $(jq --argjson sectors $(($(sectors_written) - before)) \
        '51200 * $sectors / .jobs[0].write.io_bytes | round / 100' /dev/shm/fio.json)"
}

mount -t tmpfs tmpfs /run
for i in {0..6}; do
    truncate -s 96M "/dev/shm/$i.img"
    losetup "/dev/loop$i" "/dev/shm/$i.img"
done
MDADM_NO_UDEV=1 mdadm --create /dev/md0 --quiet --run --assume-clean --level=6 --chunk=64 --raid-devices=6 \
    /dev/loop[0-5] --write-journal /dev/loop6
count sequential --rw=write --bs=1M --iodepth=4
count random --rw=randwrite --bs=8k --iodepth=16 --io_size=16M
echo 'planned 2'
