#!/usr/bin/env bats
# Images that grow by themselves, and resizing a mounted image.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

MIB=$((1 << 20))
NO_LIMIT=$((16776960 * MIB))

length() {
    stat -c %s "$1"
}

# The image's size and limit, in MiB.
shape() {
    sixfs info --json "$@" | jq -r '[.size, .grow_limit] | map(if . then . / 1048576 else "fixed" end) | join(" ")'
}

available() {
    df -B1 --output=avail "${1:-mnt}" | tail -1 | xargs
}

@test "an image without a size grows for data, fallocate, new files and import" {
    mkfs-sixfs disk.img | grep "grows as needed"
    (($(length disk.img) <= 64 * MIB))
    same "$(sixfs info --json disk.img | jq -c '[.journal_blocks, .group_blocks, .grow_limit]')" "[8190,16384,$NO_LIMIT]"
    random_file data 100M
    sixfs import disk.img data imported
    sixfs mount disk.img mnt
    cp data mnt/written
    fallocate -l 300M mnt/allocated
    (($(length disk.img) <= (500 * 5 / 4 + 64) * MIB))
    remount
    cmp data mnt/imported
    cmp data mnt/written
    sixfs umount mnt

    mkfs-sixfs -qF disk.img
    sixfs mount disk.img mnt
    seq -f mnt/%g 20000 | xargs touch
    same "$(df --output=iused mnt | tail -1 | xargs)" 20001
}

@test "mkfs takes --grow with a size, a source or both, and leaves other images fixed" {
    mkdir tree && random_file tree/f 20M
    mkfs-sixfs -q fixed.img 8M
    mkfs-sixfs -q -d tree filled.img
    truncate -s 9M blank.img && mkfs-sixfs -q blank.img
    same "$(shape fixed.img), $(shape blank.img), $(shape filled.img | cut -d' ' -f2)" "8 fixed, 9 fixed, fixed"
    sixfs info fixed.img | grep "grow_limit *none"

    mkfs-sixfs -q --grow=1G sized.img 100M
    mkfs-sixfs -q --grow=1G small.img 1M
    mkfs-sixfs -q --grow=1G -d tree source.img
    mkfs-sixfs -q --grow=1G -d tree both.img 40M
    mkfs-sixfs -q --grow=8M tiny.img
    same "$(for name in sized small source both tiny; do shape $name.img; done | xargs)" "100 1024 37 1024 57 1024 57 1024 1 8"
    sixfs cat source.img f | cmp - tree/f

    # An image that grows is made anew as one that grows, unless it is given a size.
    mkfs-sixfs -qF sized.img
    mkfs-sixfs -qF source.img 50M
    same "$(shape sized.img) $(length sized.img), $(shape source.img)" "37 1024 $((37 * MIB)), 50 fixed"

    refuses "less than its size" mkfs-sixfs --grow=50M new.img 60M
    refuses "does not fit in the limit of 20M" mkfs-sixfs --grow=20M -d tree new.img
    refuses "inodes do not fit" mkfs-sixfs --grow=20M -N 100000 new.img
    refuses "too small" mkfs-sixfs --grow=0 new.img
    refuses "ulimit -f" prlimit --fsize=1000000 mkfs-sixfs new.img
    yes | head -c 4M | tee long.bad >kept
    refuses "ulimit -f" prlimit --fsize=3000000 mkfs-sixfs -F long.bad
    cmp kept long.bad
    mkfs-sixfs -q full.img 16M && sixfs import -q full.img kept
    refuses "File too large" prlimit --fsize=10000 sixfs rm full.img kept
    [[ ! -e new.img ]]
}

@test "the limit gives ENOSPC where df has said, and resize changes it with or without a mount" {
    mkfs-sixfs -q --grow=50M disk.img
    random_file data 60M
    refuses "it needs sixfs resize --grow=" sixfs import disk.img data
    sixfs mount disk.img mnt
    promised=$(available)
    refuses "No space left" cp data mnt/big
    same "$(length disk.img) $(available)" "$((50 * MIB)) 0"
    ((promised - $(length mnt/big) <= 4096))
    refuses "less than its size" sixfs resize --grow=40M disk.img
    sixfs resize --grow=100M disk.img | grep "grows to 100"
    cp data mnt/big
    sixfs umount mnt
    sixfs resize --grow disk.img
    sixfs import disk.img data
    sixfs cat disk.img big | cmp - data

    mkfs-sixfs -qF disk.img 4M
    sixfs resize --grow=200M disk.img 8M
    same "$(shape disk.img)" "8 200"
    sixfs import disk.img data
}

@test "on a full host df has told the truth, nothing is lost, and deleting makes room" {
    small_host 60M
    mkfs-sixfs -q host/disk.img
    sixfs mount host/disk.img mnt
    echo kept >mnt/f
    for _ in 1 2 3; do
        eventually sh -c '[ $(df -m --output=avail mnt | tail -1) -gt 55 ]'
        (($(available) < 60 * MIB))
        refuses "No space left" fallocate -l 1G mnt/big
        head -c "$(available)" /dev/zero >mnt/big
        refuses "No space left" sh -c 'cat /dev/zero >>mnt/big'
        same "$(available)" 0
        sync mnt/big
        rm mnt/big
    done
    (($(length host/disk.img) < 128 * MIB))
    sixfs umount mnt
    sixfs fsck -n host/disk.img
    random_file data 70M
    refuses "its host, or ulimit -f, allows no more" sixfs import host/disk.img data
    same "$(sixfs cat host/disk.img f)" kept
}

# on_ext SIZE ARGUMENTS...: mounts a filesystem that mke2fs makes with these on host/.
on_ext() {
    mkdir host
    mke2fs -q "${@:2}" host.bad "$1"
    mount -o loop host.bad host
}

@test "a host that cannot set room aside gives ENOSPC at the write too" {
    on_ext 100M -t ext3 -m 0
    mkfs-sixfs -q host/disk.img
    sixfs mount host/disk.img mnt
    refuses "No space left" sh -c 'cat /dev/zero >mnt/big'
    (($(length mnt/big) > 40 * MIB))
    sync mnt/big
    rm mnt/big
    refuses "No space left" sh -c 'for n in $(seq 9000); do mkdir mnt/$n && head -c 60K /dev/zero >mnt/$n/f || exit; done'
    rm -r mnt/*
    sixfs umount mnt
    sixfs fsck -n host/disk.img
}

@test "on a full XFS, the room of deleted files can be used, and preallocating it loses nothing" {
    mkdir host
    truncate -s 300M host.bad
    mkfs.xfs -q host.bad
    mount -o loop host.bad host
    mkfs-sixfs -q host/disk.img
    sixfs mount host/disk.img mnt
    random_file data 20M
    cp data mnt/hole
    cp data mnt/old
    rm mnt/hole
    sync mnt
    fstrim mnt
    sixfs umount mnt
    sixfs mount host/disk.img mnt
    cat /dev/zero >host/filler || true
    rm mnt/old
    head -c 15M data >piece
    fallocate -l 15M mnt/new
    dd if=piece of=mnt/new bs=1M conv=notrunc,fsync
    sixfs umount mnt
    sixfs mount host/disk.img mnt
    cmp piece mnt/new
}

@test "df counts the longest file that the host allows" {
    on_ext 40G -t ext4 -b 1024 -O ^extent,^64bit -N 100 -J size=4
    mkfs-sixfs -q host/disk.img
    sixfs mount host/disk.img mnt
    same "$(($(available) >> 30))" 14
}

@test "ulimit -f ends the growth, for a mount and for import" {
    mkfs-sixfs -q disk.img
    prlimit --fsize=$((70 * MIB + 5000)) sixfs mount disk.img mnt
    (($(available) < 40 * MIB))
    refuses "No space left" sh -c 'cat /dev/zero >mnt/big'
    same "$(length disk.img)" $((70 * MIB + 4096))
    rm mnt/big
    random_file mnt/next 20M
    sixfs umount mnt
    random_file data 20M
    refuses "does not fit" prlimit --fsize=$((70 * MIB + 5000)) sixfs import disk.img data

    mkfs-sixfs -qF --grow disk.img 4G
    prlimit --fsize=$((100 * MIB)) sixfs import disk.img data
    prlimit --fsize=$((100 * MIB)) sixfs mount disk.img mnt 2>said
    grep "longer than ulimit -f" said
    head -c "$(($(available) - 8192))" /dev/zero >mnt/rest
    (($(length mnt/rest) > 35 * MIB))
}

@test "block devices and images at an offset do not grow by themselves, and say so" {
    truncate -s 100M disk.img
    loop=$(losetup -f --show disk.img)
    refuses "a block device cannot grow" mkfs-sixfs --grow "$loop"
    refuses "at an offset cannot grow" mkfs-sixfs --grow --offset 1M other.bad 8M
    mkfs-sixfs -q --offset 1M other.bad 8M
    refuses "at an offset cannot grow" sixfs resize --grow --offset 1M other.bad

    mkfs-sixfs -q growing.img
    dd if=growing.img of="$loop" bs=1M status=none
    refuses "a block device cannot grow" sixfs resize --grow "$loop"
    dd if=growing.img of=other.bad bs=1M seek=1 status=none
    truncate -s 100M other.bad
    for target in "$loop" "-o offset=1M other.bad"; do
        # shellcheck disable=SC2086 # an option and a name
        sixfs mount $target mnt 2>said
        grep "keeps its size.*cannot grow by itself" said
        (($(available) < MIB))
        refuses "No space left" random_file mnt/big 2M
        sixfs umount mnt
    done
}

@test "an image does not grow over other data in its file" {
    mkfs-sixfs -q two.bad
    mkfs-sixfs -q --offset 50M two.bad 8M
    random_file data 30M
    refuses "other data follows" sixfs import two.bad data
    sixfs mount two.bad mnt 2>said
    grep "other data follows" said
    refuses "No space left" cp data mnt
    refuses "other data follows" sixfs resize two.bad 60M
    sixfs umount mnt
    refuses "other data follows" sixfs resize --grow two.bad
    sixfs fsck -n --offset 50M two.bad
    sixfs resize -F --grow two.bad
    sixfs import two.bad data
    sixfs fsck -n two.bad

    # The data may end anywhere, and a daemon notices that it has been taken over.
    mkfs-sixfs -q disk.img
    echo signature >>disk.img
    sixfs mount disk.img mnt
    sixfs resize -F --grow disk.img
    cp data mnt
}

@test "resize grows a mounted image durably, wherever it is mounted" {
    mkfs-sixfs -q disk.img 8M
    foreground fsname=another
    ln disk.img link.bad
    refuses "cannot shrink" sixfs resize disk.img 4M
    sixfs resize link.bad 64M | grep "64.00 MiB"
    (($(available) > 50 * MIB))
    crash
    same "$(shape disk.img)" "64 fixed"

    sixfs run disk.img mnt -- sh -ec 'sixfs resize disk.img 128M; head -c 100M /dev/zero >mnt/big'
    sixfs mount -o ro disk.img mnt
    refuses "in use" sixfs resize disk.img 200M
    [[ $said == *"a mount that can write"* ]]
    sixfs umount mnt

    mkfs-sixfs -q --offset 1M other.bad 8M
    sixfs mount -o offset=1M other.bad mnt
    sixfs resize --offset 1M other.bad 32M
    random_file mnt/big 20M
    sixfs umount mnt
    sixfs fsck -n --offset 1M other.bad
}

resizing_as_root() {
    chown daemon: . mnt disk.img
    as daemon sixfs run disk.img mnt -- sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done; head -c 20M /dev/zero >mnt/f' &
    eventually test -e ready
    refuses "only the mount's owner and root" as nobody sixfs resize disk.img 64M
    sixfs resize disk.img 64M
    touch go
    wait $!
}

@test "root can resize a user's private mount, and other users cannot" {
    mkfs-sixfs -q --owner 1:1 -d mnt disk.img 8M
    isolated resizing_as_root
}

@test "resize follows a mounted block device that has become larger" {
    mkfs-sixfs -q disk.img 16M
    loop=$(losetup -f --show disk.img)
    sixfs mount "$loop" mnt
    refuses "the device has only" sixfs resize "$loop" 64M
    truncate -s 64M disk.img
    losetup -c "$loop"
    sixfs resize "$loop" 64M
    random_file data 40M
    cp data mnt
    sixfs umount mnt
    sixfs mount "$loop" mnt
    cmp data mnt/data
}
