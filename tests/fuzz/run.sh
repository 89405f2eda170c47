#!/bin/sh
# Replays each fuzzer's corpus and, given SECONDS, fuzzes for that long. New inputs go to
# BUILD/corpus/NAME, and one that fails goes to BUILD/NAME-*.
#
# usage: run.sh BUILD [SECONDS]
set -eu

export G_SLICE=always-malloc
for source in tests/fuzz/fuzz_*.c; do
    fuzzer=$1/${source%.c}
    name=${fuzzer##*/fuzz_}
    "$fuzzer" -timeout=25 -runs=0 -verbosity=0 -artifact_prefix="$1/$name-" \
        "tests/fuzz/corpus/$name"
    [ -n "${2:-}" ] || continue
    mkdir -p "$1/corpus/$name"
    "$fuzzer" -timeout=25 -max_total_time="$2" -artifact_prefix="$1/$name-" \
        "$1/corpus/$name" "tests/fuzz/corpus/$name"
done
