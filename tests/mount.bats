#!/usr/bin/env bats
# Making, mounting and unmounting.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "a real tree survives a remount, on the default cache and the smallest" {
    for options in cache=64M cache=256K cache=1M,policy=adaptive; do
        fresh 1G $options
        cp -a /usr/include mnt/
        remount $options
        diff -r --no-dereference /usr/include mnt/include
        sixfs umount mnt
        sixfs fsck -n disk.img
    done
}

@test "a loop device gets its size from the kernel and is opened exclusively" {
    truncate -s 48M disk.img
    loop=$(losetup -f --show disk.img)
    mkfs-sixfs -q "$loop"
    same "$(sixfs info --json "$loop" | jq .size)" $((48 << 20))
    sixfs mount "$loop" mnt
    make_zoo zoo
    cp -a zoo mnt/
    refuses "mounted" mkfs-sixfs -F "$loop"
    refuses "mounted" mkfs-sixfs -F disk.img
    refuses "already mounted" sixfs fsck -y disk.img
    refuses "busy" mkswap "$loop"
    umount mnt
    sixfs mount "$loop" mnt
    same_tree zoo mnt/zoo
    sixfs umount mnt
    refuses "the device has only" mkfs-sixfs -F "$loop" 1G
}

@test "mkfs takes sizes, a label, a UUID and an inode count" {
    for pair in 64M:64 1g:1024 1.5GiB:1536 2GB:2048 8192:8; do
        mkfs-sixfs -qF disk.img "${pair%:*}"
        same "$(stat -c %s disk.img)" $((${pair#*:} << 20))
    done
    uuid=01234567-89ab-cdef-0123-456789abcdef
    same "$(mkfs-sixfs -qF -L 'my disk' -U $uuid -N 9000 disk.img)" ""
    same "$(sixfs info --json disk.img | jq -r '[.label, .uuid, .size, .inodes >= 9000] | join(",")')" \
        "my disk,$uuid,8388608,true"
}

@test "mkfs refuses what it must, and leaves the target alone" {
    truncate -s 8M data.bad
    echo precious | dd of=data.bad bs=1M seek=4 conv=notrunc status=none
    before=$(sha256sum data.bad)
    refuses "not blank" mkfs-sixfs data.bad
    refuses "too small" mkfs-sixfs -F data.bad 100K
    refuses "do not fit" mkfs-sixfs -F -N 9999999 data.bad
    refuses "label is longer" mkfs-sixfs -F -L "$(printf '%065d' 0)" data.bad
    same "$(sha256sum data.bad)" "$before"
    refuses "not a size" mkfs-sixfs new.img 12X
    refuses "too large" mkfs-sixfs new.img 20T
    refuses "give a SIZE" mkfs-sixfs --offset 1M new.img
    refuses "not a regular file" mkfs-sixfs mnt 1G
    [[ ! -e new.img ]]
}

@test "a new 1 TiB image is sparse" {
    fresh 1T
    (($(stat -c %b disk.img) * 512 < 1 << 20))
    (($(stat -f -c %a mnt) > 250000000))
}

@test "a bad image or option gets one line, and nothing is touched" {
    mkfs-sixfs -q disk.img 8M
    random_file foreign.bad 4M
    head -c 4M disk.img >short.bad
    cp disk.img newer.bad
    printf '\2' | dd of=newer.bad bs=1 seek=4120 conv=notrunc status=none
    : >empty.bad
    before=$(sha256sum ./*.bad disk.img)
    while IFS='|' read -r message options image dir; do
        refuses "$message" sixfs mount -o "$options" "$image" "${dir:-mnt}"
        same "$(wc -l <<<"$said")" 1
    done <<'EOF'
No such file||missing
not a sixfs image||foreign.bad
not a sixfs image||empty.bad
truncated||short.bad
format version 2 needs a newer sixfs||newer.bad
unknown mount option "bogus"|bogus|disk.img
errors=remount-ro|errors=remount-ro|disk.img
max_read|max_read=4096|disk.img
at least 256K|cache=255K|disk.img
not a size|readahead=lots|disk.img
cannot make the cache|cache=4000G|disk.img
not a directory||disk.img|empty.bad
No such file||disk.img|nowhere
EOF
    sixfs mount disk.img mnt
    mkdir second
    refuses "already mounted, or in use by process" sixfs mount disk.img second
    [[ $said == *"(sixfs); it is mounted on $work/mnt" ]]
    refuses "already mounted" sixfs mount -o ro disk.img second
    refuses "not a sixfs mount" sixfs umount second
    sixfs umount mnt
    same "$(sha256sum ./*.bad disk.img)" "$before"
}

without_fuse() {
    mkfs-sixfs -q disk.img 8M
    refuses "no right to use /dev/fuse" as nobody sixfs mount -o ro disk.img mnt
    rm /dev/fuse
    refuses "cannot open /dev/fuse" sixfs mount disk.img mnt
}

@test "no /dev/fuse, or no right to it, is named" {
    fuse_mode=600 isolated without_fuse
}

@test "a full disk refuses at write, and deleting gives everything back" {
    fresh 8M
    empty=$(stat -f -c '%f %d' mnt)
    mkdir mnt/d
    touch mnt/big
    refuses "No space left" touch mnt/d/{1..3000}
    refuses "error writing 'mnt/big': No space left" dd if=/dev/zero of=mnt/big bs=64k
    rm -r mnt/*
    is_empty() { [[ $(stat -f -c '%f %d' mnt) == "$empty" ]]; }
    eventually is_empty
}

@test "SIGINT and SIGTERM flush and unmount, but leave a mount that is in use as a dead one" {
    mkfs-sixfs -q disk.img 64M
    for signal in INT TERM; do
        foreground
        echo $signal >mnt/file
        [[ $signal == INT ]] || exec {held}<mnt/file
        kill -$signal "$daemon"
        wait "$daemon"
        [[ $signal == TERM ]] || same "$(count_mounts)" 0
        same "$(sixfs cat disk.img file) $(sixfs info --json disk.img | jq .clean)" "$signal true"
    done
    refuses "not connected" touch mnt/late
    exec {held}<&-
    sixfs mount disk.img mnt
    same "$(count_mounts)" 1
}

@test "a copy made right after a plain unmount is complete and clean" {
    random_file data 40M
    for unmount in "fusermount3 -u" umount; do
        fresh
        cp data mnt/
        $unmount mnt
        cp disk.img copy.img
        same "$(sixfs info --json copy.img | jq .clean)" true
        sixfs cat copy.img data | cmp - data
    done
}

@test "opening a mounted image commits first, and the lease is taken again" {
    fresh
    echo early >mnt/early
    cp disk.img live.img
    same "$(sixfs cat live.img early)" early
    eventually grep -q "LEASE *ACTIVE *WRITE.*:$(stat -c %i disk.img) " /proc/locks
}

@test "umount fails if the mount is busy, and works while a bind mount remains" {
    fresh
    echo x >mnt/file
    refuses "busy" sixfs umount mnt <mnt/file
    mkdir bound
    mount --bind mnt bound
    sixfs umount mnt
    same "$(cat bound/file)" x
}

@test "a read-only mount refuses changes and writes nothing" {
    fresh 8M
    echo x >mnt/file
    sixfs umount mnt
    before=$(sha256sum disk.img)
    sixfs mount -o ro disk.img mnt
    same "$(cat mnt/file)" x
    refuses "Read-only" touch mnt/new
    sixfs umount mnt
    same "$(sha256sum disk.img)" "$before"
}

@test "remount turns read-only, with everything committed, and back" {
    fresh 8M
    echo x >mnt/file
    refuses 'cannot change "cache=1M"' sixfs mount -o remount,ro,cache=1M disk.img mnt
    sixfs mount -o remount,ro,relatime,cache=64M,user_id=0 disk.img mnt
    same "$(counter buffers_by_state.delayed) $(cat mnt/file)" "0 x"
    refuses "Read-only" touch mnt/new
    sixfs mount -o remount,rw disk.img mnt
    touch mnt/new
    remount ro
    refuses "opened read-only" sixfs mount -o remount,rw disk.img mnt
}

@test "noexec, sync and dirsync take effect" {
    fresh 8M noexec,dirsync
    cp /bin/true mnt/
    refuses "Permission denied" mnt/true
    before=$(counter commits)
    mkdir mnt/{a,b,c}
    (($(counter commits) >= before + 3))
    remount sync
    dd if=/dev/zero of=mnt/file bs=1 count=5 status=none
    (($(counter commits) >= 6))
}

@test "filesystems at offsets in one file mount side by side, and keep to their own bytes" {
    mkfs-sixfs -q part.img 4M
    { head -c 32256 /dev/zero | tr '\0' A && cat part.img && echo -n B && cat part.img && echo tail; } >whole.bad
    second=$((32257 + (4 << 20)))
    mkdir other
    sixfs mount -o offset=32256 whole.bad mnt
    sixfs mount -o offset=$second whole.bad other
    refuses "already mounted" sixfs mount -o offset=32256 whole.bad other
    refuses "No space" cp /dev/urandom mnt/one
    echo two >other/two
    sixfs umount mnt
    sixfs umount other
    sixfs fsck -n --offset 32256 whole.bad
    same "$(sixfs cat --offset $second whole.bad two) $(tail -c 5 whole.bad)" "two tail"
    same "$(head -c 32256 whole.bad | tr -d A)$(tail -c +$second whole.bad | head -c 1)" B
}

@test "discard gives freed space back to the host" {
    fresh 256M discard
    random_file mnt/big 50M
    sync mnt/big
    (($(stat -c %b disk.img) > 100000))
    rm mnt/big
    is_small() { (($(stat -c %b disk.img) < 4000)); }
    eventually is_small
}

@test "resize adds blocks and inodes that can be used, and refuses to shrink" {
    make_zoo zoo
    mkfs-sixfs -q -d zoo disk.img 4M
    refuses "sixfs export" sixfs resize disk.img 3M
    sixfs resize disk.img 100M
    sixfs mount disk.img mnt
    same_tree zoo mnt
    random_file mnt/big 80M
    touch mnt/{1..5000}
}
