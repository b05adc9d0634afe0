#!/usr/bin/env bash
# Boots older kernels under QEMU's emulation, with no network, and runs guest.sh on each.
#
# Usage: kernels.sh BUILD-DIRECTORY [NAME...]
#
# A NAME is a series that apt has, such as 6.1, or the .deb of any other kernel. SCENARIOS, if set, is a regular
# expression that chooses scenarios by name. GUEST, if set, is a script to run in place of guest.sh, and
# MORE_MODULES names the modules that it needs. What is fetched is only unpacked, in build/kernels.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
store=$(realpath -m "$here/../../build/kernels")
GUEST_SECONDS=400
MODULES=(virtio_pci 9pnet_virtio 9p fuse loop crc32c_generic ext4 dm_multipath dm_round_robin)
read -ra more_modules <<<"${MORE_MODULES:-}"
MODULES+=("${more_modules[@]}")
PATH=$PATH:/usr/sbin:/sbin

bail_out() {
    echo "Bail out! $*" >&2
    exit 1
}

# The oldest has had the fewest fixes. The kernels for clouds have no 9p.
package_of() { # SERIES
    apt-cache pkgnames "linux-image-$1." | grep -E '^linux-image-[0-9.]+(-[0-9]+|\+[a-z0-9+]+)?-amd64$' |
        sort -V | sed -n 1p
}

download() { # PACKAGE DIRECTORY
    (cd "$2" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$1" >&2) ||
        bail_out "cannot download $1; try 'apt-get update'"
}

# Keeps the kernel, and the modules that the guest needs with the order in which to load them.
unpack_kernel() { # DEB DIRECTORY
    local tree=$work/tree made=$2.part release module name
    rm -rf "$tree" "$made"
    mkdir -p "$tree" "$made/modules"
    dpkg-deb --fsys-tarfile "$1" | tar -x -C "$tree" --exclude='*/kernel/sound' \
        --exclude='*/kernel/drivers/'{'[ce-ln-rtu]*','d[!a]*','m[!d]*','s[!c]*'}
    [[ -d $tree/lib ]] || ln -s usr/lib "$tree/lib"
    [[ -d $tree/usr/lib/modules ]] || ln -s ../../lib/modules "$tree/usr/lib/modules" 2>/dev/null || true
    release=$(basename "$tree"/lib/modules/*)
    cp "$tree/boot/vmlinuz-$release" "$made/vmlinuz"
    depmod -b "$tree" "$release"
    modprobe -C /dev/null -d "$tree" -S "$release" --show-depends -a "${MODULES[@]}" >"$work/needed"
    while read -r module; do
        name=$(basename "$module" .xz)
        xz -dcf "$module" >"$made/modules/$name"
        echo "$name"
    done < <(awk '$1 == "insmod" && !seen[$2]++ { print $2 }' "$work/needed") >"$made/modules/order"
    echo "${MODULES[*]}" >"$made/wanted"
    rm -rf "$tree" "$2"
    mv "$made" "$2"
}

is_unpacked() { # DIRECTORY
    grep -qsxF "${MODULES[*]}" "$1/wanted"
}

# Sets `kernel` to its directory.
fetch_kernel() { # NAME
    local package
    if [[ $1 == *.deb ]]; then
        kernel=$store/$(basename "$1" .deb)
        is_unpacked "$kernel" || unpack_kernel "$1" "$kernel"
        return
    fi
    package=$(package_of "$1") || bail_out "apt has no kernel $1; Debian 12 has 6.1 and 6.12, or name a kernel's .deb"
    kernel=$store/$package
    ! is_unpacked "$kernel" || return 0
    download "$package" "$work"
    unpack_kernel "$work/$package"_*.deb "$kernel"
    rm "$work/$package"_*.deb
}

# Sets `uutils` to its one program.
fetch_uutils() {
    if [[ ! -d $store/uutils ]]; then
        download rust-coreutils "$work"
        dpkg -x "$work"/rust-coreutils_*.deb "$work/uutils"
        mv "$work/uutils" "$store/uutils"
    fi
    uutils=${UUTILS:-$store/uutils/usr/bin/coreutils}
    "$uutils" true || bail_out "$uutils does not run"
}

# The guest has these in its memory, where a plain user can reach them.
make_stage() {
    local root=$work/root
    mkdir -p "$root"/{bin,host,stage/bin}
    cp "$(command -v busybox)" "$root/bin"
    ! ldd "$root/bin/busybox" >/dev/null 2>&1 || bail_out "the guest needs busybox-static"
    install -m 755 "$here/init.sh" "$root/init"
    cp "${GUEST:-$here/guest.sh}" "$root/stage/guest.sh"
    cp "$here/../scenario/helpers.bash" "$here/../../examples/recipes/multipath.sh" "$root/stage"
    echo "${SCENARIOS:-.}" >"$root/stage/chosen"
    strip -o "$root/stage/bin/lunbox" "$build/lunbox"
    ln "$root/bin/busybox" "$root/stage/bin"
    cp "$uutils" "$root/stage/bin/coreutils"
    cc -O1 -o "$root/stage/bin/read-by" "$here/read_by.c"
    chmod -R a+rX "$root"
}

boot() {
    rm -rf "$work/root/modules"
    cp -r "$kernel/modules" "$work/root"
    (cd "$work/root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
    timeout --foreground --kill-after=5 "$GUEST_SECONDS" qemu-system-x86_64 -accel tcg -cpu qemu64 -m 1536 \
        -nodefaults -nic none -display none -no-reboot -kernel "$kernel/vmlinuz" -initrd "$work/initrd" \
        -append 'console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests' \
        -serial "file:$kernel/console.log" -serial stdio \
        -virtfs local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap \
        -virtfs "local,path=$work/share,mount_tag=share,security_model=none" </dev/null
}

# The guest numbers nothing, and ends with a line that says how many scenarios it was to run.
run_guest() { # NAME
    local line planned=none before=$count
    while IFS= read -r line; do
        case $line in
        'ok '*) echo "ok $((++count)) - $1: ${line#ok }" ;;
        'not ok '*) echo "not ok $((++count)) - $1: ${line#not ok }" && failed=$((failed + 1)) ;;
        'planned '*) planned=${line#planned } ;;
        *) echo "# $line" ;;
        esac
    done < <(boot 2>&1)
    if [[ $planned != $((count - before)) || $planned == 0 ]]; then
        echo "not ok $((++count)) - $1: the guest ran no scenario, stopped early or hung"
        tail -n 30 "$kernel/console.log" | sed 's/^/# /'
        failed=$((failed + 1))
    fi
}

(($# > 0)) || bail_out "usage: kernels.sh BUILD-DIRECTORY [NAME...]"
build=$1 names=("${@:2}") count=0 failed=0
((${#names[@]} > 0)) || names=(6.1 6.12)
[[ -x $build/lunbox ]] || bail_out "there is no $build/lunbox"
[[ $(uname -m) == x86_64 ]] || bail_out "the guests run this machine's programs, so it has to be x86-64"
for program in apt-get dpkg-deb qemu-system-x86_64 busybox cpio depmod dmsetup xz cc; do
    command -v "$program" >/dev/null || bail_out "$program is missing"
done
mkdir -p "$store"
work=$(mktemp -d "$store/work.XXXXXX")
trap 'rm -rf "$work"' EXIT
mkdir -m 777 "$work/share"

fetch_uutils
make_stage
for name in "${names[@]}"; do
    fetch_kernel "$name"
    name=${name##*/}
    run_guest "${name%%_*}"
done
echo "1..$count"
echo "# $((count - failed)) passed and $failed failed, in $SECONDS s"
((failed == 0))
