#!/usr/bin/env bash
# Runs the linters, the Rust tests, and the shell tests on real mounts. Most of those need root:
# without it they skip, or with CI set they fail.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

# Runs each unit test in a process of its own. They map and unmap a great many small caches, and the
# threads of one process have to take turns at that.
unit_tests() {
    local program
    program=$(cargo test --locked --no-run --message-format=json-render-diagnostics |
        jq -r 'select(.target.kind == ["lib"]) | .executable // empty')
    "$program" --list | sed -n 's/: test$//p' |
        keep_heap xargs -P "$(nproc)" -n 1 "$program" --exact --nocapture
}

rust_checks() {
    local features crates
    # A background job would outlive Ctrl-C.
    trap - INT
    renice -n 19 -p $BASHPID
    cargo clippy --locked --all-targets -- -D warnings
    for features in "" encryption pack remote; do
        cargo clippy --locked --no-default-features --features "$features" --lib -- -D warnings
    done
    crates=$(cargo tree --locked --no-default-features -e normal,build --prefix none | cut -d' ' -f1 | sort -u | wc -l)
    ((crates <= 20)) || die "the cache alone builds $crates crates"
    unit_tests
    keep_heap cargo test --locked --test '*' -- --nocapture
    cargo test --locked --doc
    cargo run --locked --quiet --example cache
    cargo run --locked --quiet --example watch
}

need bats:bats shellcheck:shellcheck jq:jq acl:setfacl attr:setfattr libcap2-bin:setcap git:git \
    rsync:rsync sqlite3:sqlite3 xfsprogs:xfs_io tmux:tmux socat:socat man-db:man mount:losetup \
    fdisk:sfdisk file:file procps:pgrep util-linux-extra:fincore e2fsprogs:mkfs.ext4 dpkg-dev:dpkg-shlibdeps \
    libacl1-dev:/usr/include/sys/acl.h libarchive-tools:bsdtar xz-utils:xz zstd:zstd bzip2:bzip2 fakeroot:fakeroot strace:strace \
    btrfs-progs:mkfs.btrfs cryptsetup-bin:cryptsetup nginx-light:nginx openssl:openssl
need_python moto 'moto[s3]>=5,<6' flask flask-cors
build
need_crate pjdfstest 0.2.2
need_crate fsx 0.3.2

cargo fmt --check
shellcheck -x .ci/run scripts/*.sh tests/*.bash tests/*/*.bash tests/*.bats tests/*/*.bats
cargo build --locked --examples

# The shell tests mostly wait, so the Rust checks take the processor time that they leave.
rust_checks >"$target/rust-checks.log" 2>&1 &
checks=$!
status=0
bats --timing --print-output-on-failure tests | tee "$target/shell-tests.log" || status=$?
wait $checks || status=$?
cat "$target/rust-checks.log"
# The failures come once more at the end, where a log that is cut short still has them.
awk '/^(not )?ok / {failed = /^not/} failed' "$target/shell-tests.log"
grep -A2 '^not ok' "$target/shell-tests.log" || true
((status == 0)) || die "a check has failed"
