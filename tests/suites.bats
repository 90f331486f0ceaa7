#!/usr/bin/env bats
# Outside test suites.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "pjdfstest has no failure" {
    fresh 1G allow_other,suid,dev
    (cd mnt && pjdfstest -c "$PROJECT/tests/data/pjdfstest.toml" -p "$PWD") >log || { grep -A2 FAILED log && false; }
    grep -E "Summary: 0 failed, [0-9]+ skipped, 382 passed" log
}

# fsx never unmaps what it reads through a mapping, so a long test is many runs with their own seeds.
fsx_with() {
    fresh 64M "allow_other,suid,dev,$1"
    for ((run = 1; run <= ${FSX_RUNS:-1}; run++)); do
        fsx -f "$PROJECT/tests/data/fsx.toml" -N 10000 -S $(($2 + run)) -P . mnt/file
    done
    sum=$(sha256sum mnt/file)
    remount
    same "$(sha256sum mnt/file)" "$sum"
}

@test "fsx is clean on the default cache" {
    fsx_with cache=64M 1000
}

@test "fsx is clean on the smallest cache" {
    fsx_with cache=256K 2000
}
