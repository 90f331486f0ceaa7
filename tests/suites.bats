#!/usr/bin/env bats
# Outside test suites.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "pjdfstest has no failure" {
    fresh 1G allow_other,suid,dev
    (cd mnt && pjdfstest -c "$PROJECT/tests/data/pjdfstest.toml" -p "$PWD") >log || { grep -A2 FAILED log && false; }
    grep -E "Summary: 0 failed, [0-9]+ skipped, 382 passed" log
}

fsx_with() {
    fresh 64M "allow_other,suid,dev,$1"
    fsx -f "$PROJECT/tests/data/fsx.toml" -N "${FSX_OPERATIONS:-5000}" -S "$2" -P . mnt/file
    sum=$(sha256sum mnt/file)
    remount
    same "$(sha256sum mnt/file)" "$sum"
}

@test "fsx is clean on the default cache" {
    fsx_with cache=64M 1
}

@test "fsx is clean on the smallest cache" {
    fsx_with cache=256K 2
}
