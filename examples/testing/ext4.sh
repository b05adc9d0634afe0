#!/usr/bin/env bash
# Explores ext4 with e2fsck as the check.
#   ext4.sh kernel    needs root; the journal makes every state clean
#   ext4.sh fuse2fs   needs none; it writes no journal, so some states need repair
# shellcheck disable=SC2016 # the command's own shell expands its variables
set -euo pipefail

[[ ${2:-} == inside ]] || exec lunbox run -- "$0" "${1:?kernel or fuse2fs}" inside
cd "$LUNBOX_DIR"
mkdir fs
lunbox lun create ext4 size=16M group=rg0
mkfs.ext4 -q -b 4096 -E root_owner mnt/luns/ext4
lunbox lun record ext4 on

if [[ $1 == kernel ]]; then
    unmount=(umount fs)
    mount -o loop mnt/luns/ext4 fs
else
    unmount=(fusermount3 -u fs)
    fuse2fs mnt/luns/ext4 fs -f -o fakeroot >/dev/null &
    until mountpoint -q fs; do
        kill -0 $!
        sleep 0.02
    done
fi
trap '! mountpoint -q fs || "${unmount[@]}"' EXIT

for name in one two three; do
    mkdir "fs/$name"
    head -c 50k /dev/urandom >"fs/$name/draft"
    sync "fs/$name/draft"
    mv "fs/$name/draft" "fs/$name/final"
    lunbox lun mark ext4 "$name"
done
rm -r fs/one
"${unmount[@]}"
wait
lunbox lun record ext4 off

# The first run only replays the journal, as a mount would. The second changes nothing.
status=0
lunbox explore ext4 --jobs 2 -- sh -c \
    'exec >/dev/null 2>&1; e2fsck -y -E journal_only "$LUNBOX_LUN" && e2fsck -fn "$LUNBOX_LUN"' \
    >found || status=$?
sed -n '1,/replay/p;$p' found | uniq
sed -n 's/^FAILED .* with //p' found | sort | uniq -c

if [[ $1 == kernel ]]; then
    ((status == 0))
else
    grep -q '^FAILED' found
fi
echo "as expected"
