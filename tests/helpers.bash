# shellcheck shell=bash
# shellcheck disable=SC2034 # the tests, and bats, read these variables
# Each test runs in a directory of its own that holds mnt/. Afterwards its mounts, loop devices and
# background jobs are released, and each *.img there must pass fsck. Images that are meant to be
# damaged or foreign are called *.bad.

bats_require_minimum_version 1.5.0
BATS_TEST_TIMEOUT=${TEST_TIMEOUT:-600}
PROJECT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
TARGET=$(realpath -m "${CARGO_TARGET_DIR:-$PROJECT/target}")
PATH=$TARGET/release:$TARGET/tools/bin:$PATH:/usr/sbin:/sbin

setup() {
    if ((EUID != 0)) || [[ ! -w /dev/fuse ]]; then
        [[ -z ${CI:-} ]] || { echo "these tests need root and /dev/fuse" && false; }
        skip "needs root and /dev/fuse"
    fi
    work=$(mktemp -d -t sixfs-test.XXXXXX)
    background=()
    chmod 755 "$work"
    cd "$work" || return
    mkdir mnt
    umask 022
}

teardown() {
    [[ -n ${work:-} ]] || return 0
    local status=0 pid dir image
    cd "$work" || return
    for pid in "${background[@]}"; do
        kill "$pid" 2>/dev/null || true
    done
    while IFS= read -r dir; do
        sixfs umount "$dir" 2>/dev/null || umount -l "$dir" 2>/dev/null || true
    done < <(findmnt -ln -o TARGET | grep -F "$work/" | tac)
    for image in *.img *.bad; do
        losetup -n -O NAME -j "$image" | xargs -r losetup -d
        [[ $image != *.img || ! -f $image ]] || sixfs fsck -n "$image" || status=1
    done
    cd /
    rm -rf --one-file-system "$work"
    return "$status"
}

# fresh [SIZE [OPTIONS]]: makes disk.img and mounts it.
fresh() {
    mkfs-sixfs -qF disk.img "${1:-256M}"
    sixfs mount -o "${2:-}" disk.img mnt
}

remount() {
    sixfs umount mnt
    sixfs mount -o "${1:-}" disk.img mnt
}

# spawn COMMAND...: runs it in the background, as $spawned.
spawn() {
    "$@" 3>&- &
    spawned=$!
    background+=("$spawned")
}

# foreground [OPTIONS]: mounts disk.img with a daemon whose id is $daemon.
foreground() {
    # The shell has its background jobs ignore SIGINT.
    spawn env --default-signal=INT sixfs mount -f -o "${1:-}" disk.img mnt
    daemon=$spawned
    eventually mountpoint -q mnt
}

# Kills the daemon, as a crash would.
crash() {
    kill -9 "$daemon"
    wait "$daemon" || true
    umount -l mnt
}

# eventually COMMAND...: waits for it to succeed. The limit only turns a hang into a failure.
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        ((SECONDS < deadline)) || { echo "never happened: $*" && return 1; }
        sleep 0.02
    done
}

same() {
    [[ $1 == "$2" ]] || { printf 'got:      %s\nexpected: %s\n' "$1" "$2" && false; }
}

# refuses TEXT COMMAND...: it must fail, and say TEXT.
refuses() {
    if said=$("${@:2}" 2>&1); then
        echo "succeeded: ${*:2}"
        return 1
    fi
    [[ $said == *"$1"* && $said != *panicked* ]] || same "$said" "...$1..."
}

counter() {
    sixfs stats --json mnt | jq -e ".$1"
}

random_file() {
    head -c "$2" /dev/urandom >"$1"
}

# compile STATEMENTS: makes ./program of them. In it check(call) ends it if the call fails.
compile() {
    {
        printf '#include <%s.h>\n' dirent fcntl signal stdio stdlib string sys/mman sys/socket sys/stat sys/un unistd
        echo '#define check(call) if ((long) (call) < 0) return perror(#call), 1'
        echo "int main(int argc, char **argv) { $1; }"
    } | cc -D_GNU_SOURCE -x c -o program -
}

in_c() {
    compile "$1" && ./program
}

# small_host SIZE: mounts a filesystem on host/.
small_host() {
    mkdir host
    mount -t tmpfs -o "size=$1" none host
}

# flip FILE OFFSET: flips one bit.
flip() {
    printf '%b' "\\x$(printf %x $(($(od -An -tu1 -j"$2" -N1 "$1") ^ 1)))" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# Sets $data to the outside data's directory, or skips.
need_data() {
    data=$PROJECT/../shared/data
    [[ -d $data ]] || skip "the outside data is absent"
}

# Makes a tree with every kind of object.
make_zoo() (
    local long
    long=$(printf 'n%.0s' {1..255})
    mkdir -p "$1/dir/$long/deep" "$1/empty dir" && cd "$1" || exit
    seq 60000 >numbers
    : >empty
    echo bytes >$'caf\xe9 \n,"'
    echo deep >"dir/$long/$long"
    ln numbers dir/hard
    ln "dir/$long/$long" hard-long
    ln -s numbers short-link
    ln -s "dir/$long/$long" long-link
    truncate -s 20M sparse
    for mib in 1 3 5 7 9 11; do
        echo island | dd of=sparse bs=1M seek=$mib conv=notrunc status=none
    done
    mknod char c 1 3
    mknod block b 259 70000
    mkfifo fifo
    chown 1234:5000000 numbers
    chmod 6751 numbers
    chmod 3775 dir
    setfattr -n 'user.a=b%' -v 0x000a3dff numbers
    setfattr -n trusted.t -v secret dir
    setfacl -m u:77:rw empty
    setfacl -d -m g:88:rx dir
    find . -exec touch -h -d '2001-02-03 04:05:06.123456789 UTC' {} +
    touch -d '1950-01-01 00:00:00.25 UTC' empty
    touch -d '2400-01-01 UTC' fifo
)

# Prints all that a copy of a tree must keep, but for the content of files over 1 GiB.
describe() (
    cd "$1" || exit
    export LC_ALL=C
    find . ! -type d -print0 | sort -z | xargs -0r stat -c '%N %A %h %u %g %s %t,%T %.9Y'
    find . -type d -print0 | sort -z | xargs -0r stat -c '%N %A %u %g %.9Y'
    find . -type f -size -1025M -print0 | sort -z | xargs -0r sha256sum
    find . -print0 | sort -z | xargs -0r getfattr -hd -m - -e hex
)

same_tree() {
    diff -a <(describe "$1") <(describe "$2")
}

# Prints how many sixfs mounts this test has. The machine may have others.
count_mounts() {
    grep -c " $work/[^ ]* fuse.sixfs " /proc/self/mounts || true
}

# isolated FUNCTION: runs it in a private mount namespace, where /dev holds only null, zero, urandom
# and a fuse node of mode $fuse_mode, and all users can run the commands. A PID namespace makes sure
# that nothing outlives it. $helpers names other functions that it calls.
isolated() {
    mkdir -p bin
    cp "$TARGET"/release/{sixfs,mkfs-sixfs} bin
    # shellcheck disable=SC2086 # a list
    declare -f "$1" ${helpers:-} same refuses eventually as count_mounts >inside.bash
    cat >>inside.bash <<EOF
work=${work@Q}
mount -t tmpfs -o mode=755 none /dev
mknod -m 666 /dev/null c 1 3
mknod -m 666 /dev/zero c 1 5
mknod -m 666 /dev/urandom c 1 9
mknod -m ${fuse_mode:-666} /dev/fuse c 10 229
ln -s /proc/self/fd /dev/fd
$1
EOF
    PATH=$work/bin:$PATH unshare --mount --pid --fork --kill-child --mount-proc bash -eux inside.bash 3>&-
}

# as USER COMMAND...
as() {
    setpriv --reuid "$(id -u "$1")" --regid "$(id -g "$1")" --clear-groups "${@:2}"
}

# matches_listing NAME: disk.img shows the tree of a kept image, to a reader and once a writer has recovered it.
matches_listing() {
    local options
    for options in ro noatime ro; do
        sixfs mount -o $options disk.img mnt
        describe mnt | diff -a - "$PROJECT/tests/data/$1.listing"
        sixfs umount mnt
    done
    same "$(sixfs info --json disk.img | jq .clean)" true
}
