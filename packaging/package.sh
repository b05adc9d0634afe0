#!/usr/bin/env bash
# Makes a source tarball of the checkout, and a .deb from that tarball, in DIRECTORY.
set -euo pipefail
mkdir -p "$1"
out=$(realpath "$1")
cd "$(dirname "${BASH_SOURCE[0]}")/.."

version=$(sed -n "s/^  version: '\(.*\)',/\1/p" meson.build)
name=lunbox-$version
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

sources() {
    if [[ -e .git ]]; then
        git ls-files -z
    else
        find . \( -path ./build -o -path ./node_modules \) -prune -o -type f -printf '%P\0' | sort -z
    fi
}

sources | tar --null --files-from=- --transform "s,^,$name/,S" --owner=0 --group=0 -cJf "$out/$name.tar.xz"
tar -xf "$out/$name.tar.xz" -C "$work"
cd "$work/$name"
cp -r packaging/debian .
cat >debian/changelog <<TEXT
lunbox ($version) unstable; urgency=medium

  * Version $version.

 -- $(sed -n 's/^Maintainer: //p' debian/control)  $(date -R)
TEXT
# No package of symbols is made, so there is no need to compile any.
DEB_CFLAGS_APPEND=-g0 DEB_BUILD_OPTIONS="noautodbgsym parallel=$(nproc)" dpkg-buildpackage --build=binary --no-sign >"$work/log" 2>&1 || {
    cat "$work/log" >&2
    exit 1
}
package=("$work/lunbox_$version"_*.deb)
lintian --allow-root --fail-on error "${package[0]}"
cp "${package[0]}" "$out"
printf '%s\n' "$out/$name.tar.xz" "$out/${package[0]##*/}"
