#!/usr/bin/env bash
# Fails if an include points up the table of layers in docs/design.md, or a folder is not in it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# shellcheck disable=SC2016
layers=$(sed -n 's/^| `\([a-z/]*\)\/` |.*/\1/p' docs/design.md)
grep -rn '^#include "' src mgmt fuse | awk -F '[:"]' -v layers="$layers" '
    function rank_of(path, parts) {
        sub(/^src\//, "", path)
        split(path, parts, "/")
        return rank[parts[1]]
    }
    BEGIN {
        count = split(layers, names, "\n")
        for (i = 1; i <= count; i++) {
            sub(/^src\//, "", names[i])
            rank[names[i]] = i
        }
    }
    !rank_of($1) || rank_of($4) < rank_of($1) {
        print $1 ":" $2 ": " $4 " is not in this layer or below it"
        failed = 1
    }
    END { exit failed }'
