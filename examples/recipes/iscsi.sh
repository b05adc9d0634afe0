#!/usr/bin/env bash
# A LUN as an iSCSI target on the loopback address, checked by libiscsi. tgtd needs root.
#   iscsi.sh [PORT]
set -euo pipefail

[[ ${2:-} == inside ]] || exec lunbox run -- "$0" "${1:-3260}" inside
cd "$LUNBOX_DIR"
port=$1 name=iqn.2026-01.example:lunbox
export TGT_IPC_SOCKET=$PWD/tgt
lunbox lun create iscsi size=64M group=rg0

tgtd --foreground --iscsi "portal=127.0.0.1:$port" 2>tgtd.log &
tgtd=$!
trap 'kill -KILL "$tgtd"; wait "$tgtd" 2>/dev/null || true' EXIT # it ignores SIGTERM while it has targets
until tgtadm --mode system --op show >/dev/null 2>&1; do
    kill -0 "$tgtd"
    sleep 0.02
done
tgtadm --mode portal --op show | grep -qF "127.0.0.1:$port," # or the port is another program's
tgtadm --mode target --op new --tid 1 --targetname "$name"
tgtadm --mode logicalunit --op new --tid 1 --lun 1 --backing-store "$PWD/mnt/luns/iscsi"
tgtadm --mode target --op bind --tid 1 --initiator-address 127.0.0.1

lunbox drive fail 0_0_5
for suite in Read10 Read16 Write10 Write16; do
    iscsi-test-cu --dataloss --fail --silent --test "SCSI.$suite" "iscsi://127.0.0.1:$port/$name/1" >>report
done
grep -w tests report
echo intact
