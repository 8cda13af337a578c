#!/bin/sh
# Wraps rustc, and has it report the coverage of tte's crates to libFuzzer. Dependencies and build scripts stay as
# the tests built them.
case "$CARGO_CRATE_NAME" in
tte | tte_core | tte_proto | tte_replay | tte_fuzz)
    exec "$@" -Copt-level=1 -Cdebug-assertions=on -Coverflow-checks=on -Cpasses=sancov-module \
        -Cllvm-args=-sanitizer-coverage-level=3 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
        -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares
    ;;
*) exec "$@" ;;
esac
