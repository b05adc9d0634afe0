#!/usr/bin/env bats
# What users install, run by a plain user who cannot see the checkout. `./run installs` packages it first.

ROOT=$(realpath "$BATS_TEST_DIRNAME/../..")

setup() {
    WORK=$(mktemp -d)
    chmod 755 "$WORK"
    cd "$WORK" || return
    mkdir -m 1777 home
}

teardown() {
    rm -rf --one-file-system "$WORK"
}

as_user() { # PREFIX COMMANDS
    local script=(env -C home "PATH=$1/bin:/usr/bin:/bin:/usr/sbin:/sbin" "HOME=$WORK/home" "TMPDIR=$WORK/home"
        timeout 600 bash -ec "$2")
    if ((EUID != 0)); then
        "${script[@]}"
        return
    fi
    # shellcheck disable=SC2016
    unshare --mount bash -ec 'mkdir -p dev; mount -t tmpfs tmpfs dev; cp -a /dev/fuse dev; chmod 666 dev/fuse
        mount --bind dev/fuse /dev/fuse; mount -t tmpfs tmpfs "$0"
        exec setpriv --reuid 65534 --regid 65534 --clear-groups "$@"' "$ROOT" "${script[@]}" 3>&-
}

does_the_main_job() { # PREFIX
    local documents=$1/share/doc/lunbox
    as_user "$1" "$(sed -n '/^lunbox up demo/,/^lunbox down demo/p' "$documents/README.md")" >said
    grep -x degraded said
    as_user "$1" "$documents/examples/second-failure.sh" | grep -x intact
    as_user "$1" "$documents/examples/testing/missing-fsync.sh" | grep -x 'as expected'
    as_user "$1" 'lunbox doctor; man 1 lunbox; man 7 lunbox' | grep -c 'lunbox up demo\|drive pull SLOTS' | grep -x 2
    ls "$1"/share/bash-completion/completions/lunbox "$1"/share/zsh/*/_lunbox "$documents/docs/tutorial.md" \
        "$1"/share/lunbox/prometheus/lunbox.rules.yml
}

@test "the .deb does the main job, and serves its page" {
    dpkg -x "$ROOT"/build/package/lunbox_*.deb .
    does_the_main_job "$WORK/usr"
    # shellcheck disable=SC2016
    as_user "$WORK/usr" 'lunbox run -- bash -c "exec 3< <(lunbox ui); read -r url <&3
        curl --silent --noproxy \"*\" \${url}page.js; kill \$!"' | grep -F "from './dom.js'"
    [[ $(grep -rlF "$ROOT" usr) == '' ]]
}

@test "a clone builds with clang and with no ncurses or libevent, installs, and does the main job" {
    git clone --quiet --bare "file://$ROOT" home/origin.git
    ((EUID != 0)) || chown -R 65534 home/origin.git
    # shellcheck disable=SC2016
    as_user /usr 'git clone --quiet "file://$HOME/origin.git" source
        CC=clang meson setup built source --prefix "$HOME/prefix" -Dtop=disabled -Dui=disabled -Dtests=disabled \
            -Dwerror=true -Ddebug=false
        meson install -C built --quiet
        rm -rf source built'
    [[ $(ldd home/prefix/bin/lunbox) != *@(ncurses|libevent)* ]]
    does_the_main_job "$WORK/home/prefix"
    as_user "$WORK/home/prefix" '! lunbox top && ! lunbox ui' 2>&1 | grep -c 'built without' | grep -x 2
}
