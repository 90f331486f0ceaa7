#!/usr/bin/env bash
# The long tests: a million crash states, 50,000 mutated images, and a million fsx operations on
# each of two cache sizes.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

need bats:bats jq:jq
build
need_crate fsx 0.3.2

keep_heap cargo test --locked --lib -- --ignored --nocapture soak
PROPTEST_CASES=50000 keep_heap cargo test --locked --lib mutated_images
FSX_RUNS=100 TEST_TIMEOUT=14400 bats --timing --filter fsx tests/suites.bats
