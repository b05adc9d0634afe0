# The packages that ./run needs, and how it installs them.
# shellcheck shell=bash

# A cell is a list of packages, or - for none. One that ends in ? is not in every release, and is left out where it is
# not. Ubuntu has no chromium but a snap, and in 22.04 util-linux has the programs of util-linux-extra.
package_table() {
    cat <<'TABLE'
group       debian                      fedora                          arch
build       build-essential             gcc                             gcc
build       meson,ninja-build           meson,ninja-build               meson,ninja
build       pkg-config                  pkgconf-pkg-config              pkgconf
build       fuse3,libfuse3-dev          fuse3,fuse3-devel               fuse3
build       libglib2.0-dev              glib2-devel                     glib2,glib2-devel
build       libjson-glib-dev            json-glib-devel                 json-glib
build       liburing-dev                liburing-devel                  liburing
build       libisal-dev                 isa-l-devel                     isa-l
build       libzstd-dev                 libzstd-devel                   zstd
build       libblkid-dev                libblkid-devel                  util-linux-libs
build       libdw-dev                   elfutils-devel                  libelf
build       libseccomp-dev              libseccomp-devel                libseccomp
build       libncurses-dev              ncurses-devel                   ncurses
build       libevent-dev                libevent-devel                  libevent
build       -                           diffutils                       diffutils

test        check,bats                  check-devel,bats                check,bats
test        -                           glibc-static,libtsan            -
test        -                           libasan,libasan-static          -
test        -                           libubsan,libubsan-static        -
test        util-linux,mount,fdisk      util-linux                      util-linux
test        util-linux-extra?,bsdutils  /usr/bin/script                 -
test        e2fsprogs,fuse2fs           e2fsprogs                       e2fsprogs,fuse2fs
test        xfsprogs,btrfs-progs        xfsprogs,btrfs-progs            xfsprogs,btrfs-progs
test        fio,jq,git,curl             fio,jq,git-core,curl            fio,jq,git,curl
test        tmux,zsh,man-db             tmux,zsh,man-db                 tmux,zsh,man-db
test        procps,xz-utils             procps-ng,xz                    procps-ng,xz
test        libxml2-utils               libxml2                         libxml2
test        sqlite3,liblmdb-dev         sqlite,lmdb-devel               sqlite,lmdb
test        redis-tools                 -                               -
test        rsync,rcs,ed,patch          rsync,rcs,ed,patch              rsync,rcs,ed,patch
test        vim,zstd,gpg,gpg-agent      vim-enhanced,zstd,gnupg2        vim,zstd,gnupg
test        gdbmtool,lmdb-utils         gdbm,lmdb                       gdbm
test        qemu-utils                  qemu-img                        qemu-img
test        nbdkit,libnbd-bin           nbdkit,libnbd,nbdfuse           nbdkit?,libnbd?
test        libiscsi-bin                libiscsi-utils                  libiscsi
test        chromium?,chromium-driver?  chromium,chromedriver           chromium

lint        clang-format,clang-tidy     clang-tools-extra               clang
lint        shellcheck                  ShellCheck                      shellcheck
lint        nodejs,npm                  nodejs,/usr/bin/npm             nodejs,npm
format      clang-format                clang-tools-extra               clang
fuzz        clang,libclang-rt-dev?      clang,compiler-rt               clang,compiler-rt
coverage    gcovr                       gcovr                           gcovr
bench       fio,jq,sqlite3,e2fsprogs    fio,jq,sqlite,e2fsprogs         fio,jq,sqlite,e2fsprogs
bench       gnuplot-nox                 gnuplot-minimal                 gnuplot
peers       qemu-system-common          -                               -
peers       qemu-utils,btrfs-progs      qemu-img,btrfs-progs            qemu-img,btrfs-progs
peers       nbdkit,libnbd-bin           nbdkit,nbdfuse                  nbdkit?,libnbd?
peers       mdadm                       -                               -
peers       zfs-fuse?                   zfs-fuse?                       -

package     debhelper,lintian,xz-utils  -                               -
installs    clang,git                   -                               -
portable    gcc-aarch64-linux-gnu       -                               -
portable    libc6-dev-arm64-cross       -                               -
portable    qemu-user                   -                               -
kernels     qemu-system-x86,cpio,kmod   -                               -
kernels     busybox-static,xz-utils     -                               -
kernels     dmsetup                     -                               -
postgresql  libpq5,libxml2              -                               -
TABLE
}

packages_of() { # COLUMN GROUP...
    package_table | awk -v name="$1" -v groups=" ${*:2} " '
        NR == 1 { for (i = 2; i <= NF; i++) if ($i == name) column = i }
        NF && index(groups, " " $1 " ") && $column != "-" { gsub(",", "\n", $column); print $column }' | sort -u
}

# The column for this host, or nothing. Red Hat's own distributions lack many of Fedora's packages.
distribution() {
    local names
    names=$(sed -nE 's/^ID(_LIKE)?=//p' "${OS_RELEASE:-/etc/os-release}" 2>/dev/null | tr "\"'\n" ' ') || true
    case " $names " in
    *' debian '* | *' ubuntu '*) echo debian ;;
    *' rhel '* | *' amzn '* | *' ol '*) ;;
    *' fedora '*) echo fedora ;;
    *' arch '*) echo arch ;;
    esac
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

is_installed() { # DISTRIBUTION PACKAGE
    case $1 in
    debian)
        # Or another provides it, as some builds of nodejs do npm, with which they conflict.
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$2") =~ (^|$'\n')installed ||
            $(dpkg-query -W -f '${db:Status-Status}, ${Provides},\n' | grep ^installed) == *", $2,"* ]]
        ;;
    fedora) rpm --query --whatprovides "$2" ;;
    arch) pacman --deptest "$2" ;;
    esac &>/dev/null
}

# Needs no root. A name that is only provided by another package, as Ubuntu's stubs of snaps do, has no candidate.
is_offered() { # DISTRIBUTION PACKAGE
    case $1 in
    debian) [[ $(LC_ALL=C apt-cache policy "$2") == *'Candidate: '[0-9]* ]] ;;
    fedora) dnf --assumeyes info "$2" ;;
    arch) pacman --sync --info "$2" ;;
    esac &>/dev/null
}

missing_packages() { # DISTRIBUTION GROUP...
    local package
    packages_of "$@" | while read -r package; do
        is_installed "$1" "${package%\?}" </dev/null && continue
        [[ $package != *\? ]] || is_offered "$1" "${package%\?}" </dev/null || continue
        echo "${package%\?}"
    done
}

install_missing() { # GROUP...
    local host missing
    [[ -z ${LUNBOX_NO_INSTALL:-} ]] || return 0
    host=$(distribution)
    if [[ -z $host ]]; then
        echo "This is not Debian, Ubuntu, Fedora or Arch; assuming the equivalents of:" \
            "$(packages_of debian "$@" | tr -d '?' | paste -sd ' ')" >&2
        return
    fi
    mapfile -t missing < <(missing_packages "$host" "$@")
    ((${#missing[@]} > 0)) || return 0
    if [[ $host == debian ]]; then
        echo "Some packages are missing. Updating apt's lists." >&2
        as_root apt-get update -qq || return
        # A fresh system had no lists, and so offered nothing.
        mapfile -t missing < <(missing_packages "$host" "$@")
    fi
    echo "Installing: ${missing[*]}" >&2
    case $host in
    debian) as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" ;;
    fedora) as_root dnf install --assumeyes --setopt=install_weak_deps=False "${missing[@]}" ;;
    # Renewing pacman's lists without upgrading everything can break the system.
    arch) as_root pacman --sync --needed --noconfirm "${missing[@]}" ;;
    esac >&2 || {
        echo "Could not install them. To go on with what is there, set LUNBOX_NO_INSTALL=1." >&2
        return 1
    }
}

# Installing these packages would start their servers, so they are only unpacked.
unpack_missing() { # PROGRAM PACKAGE...
    local package
    PATH=$PATH:$PWD/build/tools/usr/bin:$PWD/build/tools/usr/sbin
    for package in "${@:2}"; do
        if command -v "$1" >/dev/null || [[ -n ${LUNBOX_NO_INSTALL:-} || $(distribution) != debian ]]; then
            return
        fi
        mkdir -p build/tools
        (cd build/tools && apt-get download -qq "$package" 2>/dev/null && dpkg -x "$package"_*.deb . &&
            rm "$package"_*.deb) || true
    done
    command -v "$1" >/dev/null || echo "Could not get $1, so its tests are skipped." >&2
}
