#!/usr/bin/env bash
# The long tests: 1,200,000 crash states, 30,000 more from a real daemon, copies that end in zeros from
# each block on, 50,000 each of mutated images, archives and V6 disks, 100 random trees, 600,000 calls
# beside ext4, a million calls of the library beside std::fs, and a million fsx operations on each of
# two cache sizes.
# Do not run scripts/test.sh meanwhile: its mount namespaces would keep these images in use after an unmount.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

need bats:bats jq:jq e2fsprogs:mkfs.ext4 acl:setfacl attr:setfattr libcap2-bin:setcap libarchive-tools:bsdtar
build
cargo build --locked --examples
need_crate fsx 0.3.2

keep_heap cargo test --locked --lib -- --ignored --nocapture soak
PROPTEST_CASES=50000 keep_heap cargo test --locked --lib mutated_
LIBRARY_SEEDS=1000 cargo test --locked --test library random_calls
export TEST_TIMEOUT=14400
POWER_STATES=5000 bats --timing --filter "keep the promise" tests/power.bats
EXT4_SEEDS=100 bats --timing tests/ext4.bats
TREE_SEEDS=50 bats --timing --filter "random trees" tests/archives.bats
FSX_RUNS=100 bats --timing --filter fsx tests/suites.bats
