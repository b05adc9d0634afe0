#!/usr/bin/env bash
# The stress program has to notice a host that ignores syncs, and say with which seed.
echo 1..1
"$1" --no-syncs --seed 3 | grep -aq '^not ok - seed 3: ' || printf 'not '
echo 'ok 1 - a host that ignores syncs is noticed'
