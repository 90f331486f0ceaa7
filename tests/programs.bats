#!/usr/bin/env bats
# Real programs, each checked after a remount.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "git clones, collects and verifies" {
    fresh
    git=(git -c user.name=test -c user.email=test@localhost -c init.defaultBranch=main)
    cp -a /usr/include/linux origin
    "${git[@]}" -C origin init -q
    "${git[@]}" -C origin add .
    "${git[@]}" -C origin commit -qm first
    git clone -q origin mnt/clone
    "${git[@]}" -C mnt/clone mv netfilter moved
    "${git[@]}" -C mnt/clone commit -qm second
    git -C mnt/clone gc -q
    remount
    git -C mnt/clone fsck --full --strict
    same "$(git -C mnt/clone status --porcelain)" ""
}

@test "a second rsync has nothing to do" {
    fresh
    make_zoo zoo
    cp -a /usr/include/linux zoo/
    rsync -aHAX zoo mnt/
    remount
    same "$(rsync -aHAXi zoo mnt/)" ""
}

@test "tar keeps holes and hard links, in and out" {
    fresh
    make_zoo zoo
    mkdir out
    tar=(tar --sparse --format=pax --xattrs --xattrs-include='*' --warning=no-timestamp)
    "${tar[@]}" -c -C zoo . | "${tar[@]}" -x -C mnt
    remount
    "${tar[@]}" -c -C mnt . | "${tar[@]}" -x -C out
    same_tree zoo out
    (($(stat -c %b mnt/sparse) < 200 && $(stat -c %b out/sparse) < 200))
}

@test "SQLite takes two writers, with a rollback journal and with WAL" {
    fresh
    insert() { seq -f "insert into t values($2%g, randomblob(3000));" 150 | sqlite3 -bail -cmd ".timeout 60000" "$1"; }
    for mode in delete wal; do
        sqlite3 mnt/$mode.db "pragma journal_mode=$mode; create table t(a, b);"
        spawn insert mnt/$mode.db -
        insert mnt/$mode.db +
        wait "$spawned"
        remount
        same "$(sqlite3 mnt/$mode.db "pragma integrity_check; select count(*), sum(a) from t;" | xargs)" "ok 300|0"
    done
}

@test "a program compiles and runs on the mount" {
    fresh
    printf '#include <stdio.h>\nint main(void) { return puts("hello") < 0; }\n' >mnt/hello.c
    TMPDIR=$work/mnt cc -static -o mnt/hello mnt/hello.c
    same "$(mnt/hello)" hello
    remount
    same "$(mnt/hello)" hello
}

churn() {
    for n in {1..60}; do
        from=mnt/d$((n % 3)) to=mnt/d$(((n + $1) % 3))
        mkdir "$from/dir$1" && seq "$1" 20000 >"$from/dir$1/file" || return
        ln "$from/dir$1/file" "$to/link$1" && mv "$from/dir$1" "$to/moved$1" || return
        mv "$to/link$1" mnt/d0/shared && mv "$to/moved$1/file" "mnt/d1/last$1" || return
        ls -l "$from" >/dev/null 2>&1 || true
        rmdir "$to/moved$1" || return
    done
}

@test "eight processes create, rename and delete in shared directories on the smallest cache" {
    fresh 64M cache=256K
    mkdir mnt/d{0..2}
    for worker in {1..8}; do spawn churn "$worker"; done
    for pid in "${background[@]}"; do wait "$pid"; done
    remount
    same "$(find mnt -mindepth 2 | wc -l)" 9
    for worker in {1..8}; do seq "$worker" 20000 | cmp - "mnt/d1/last$worker"; done
}
