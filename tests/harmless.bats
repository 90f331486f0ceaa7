#!/usr/bin/env bats
# The commands destroy nothing, and a full host is an ordinary event.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

allocated() {
    echo $(($(stat -c '%b * %B' "$1") >> 20))
}

@test "mkfs refuses a target that is its source, under any name" {
    echo precious >f
    tar -cf a.bad f
    ln a.bad hard
    before=$(sha256sum a.bad)
    loop=$(losetup -f --show a.bad)
    for names in "a.bad a.bad" "hard a.bad" "- hard" "$loop a.bad" "a.bad $loop"; do
        refuses "the source too" mkfs-sixfs -F -d "${names% *}" "${names#* }" 8M <a.bad
    done
    same "$(sha256sum a.bad)" "$before"
}

@test "mkfs -F leaves the target alone if the source cannot be read" {
    mkdir tree
    echo x | tee tree/a >tree/secret
    mkfs-sixfs -q -d tree disk.img 8M
    chmod 600 tree/secret
    chown nobody disk.img
    cp "$TARGET/release/mkfs-sixfs" .
    before=$(sha256sum disk.img)
    refuses "secret: Permission denied" as nobody ./mkfs-sixfs -F -d tree disk.img
    same "$(sha256sum disk.img)" "$before"
}

@test "what a failed mkfs leaves is refused by every command" {
    small_host 4M
    mkdir tree
    random_file tree/f 8M
    truncate -s 64M host/part
    refuses "No space left" mkfs-sixfs -d tree host/part
    for command in ls info "fsck -y"; do
        # shellcheck disable=SC2086
        refuses "mkfs-sixfs did not finish" sixfs $command host/part
    done
}

@test "resize stops at other data, and at the end of its partition" {
    mkfs-sixfs -q part.img 8M
    cat part.img part.img >two.bad
    refuses "other data follows" sixfs resize two.bad 8196K
    for label in dos gpt; do
        rm -f disk.bad
        truncate -s 32M disk.bad
        printf 'label: %s\n1MiB,12MiB\n13MiB,8MiB\n' $label | sfdisk -q disk.bad
        dd if=/dev/urandom of=disk.bad bs=1M seek=9 count=1 conv=notrunc status=none
        dd if=part.img of=disk.bad bs=1M seek=1 conv=notrunc status=none
        refuses "its partition has only" sixfs resize --offset 1M disk.bad 13M
        loop=$(losetup -o 1M -f --show disk.bad)
        refuses "its partition has only" sixfs resize "$loop" 13M
        losetup -d "$loop"
        sixfs resize --offset 1M disk.bad 12M
        sixfs fsck -n --offset 1M disk.bad
    done
    sixfs resize -F two.bad 12M
}

@test "mkfs at an offset spares the next partition, be it logical, and refuses a damaged table" {
    truncate -s 64M disk.bad
    printf '2MiB,,5\n3MiB,16MiB\n24MiB,16MiB\n' | sfdisk -q disk.bad
    mkfs-sixfs -q --offset 24M disk.bad
    before=$(sfdisk -d disk.bad && tail -c +$((19 << 20 | 1)) disk.bad | cksum)
    for offset in 3M 4M; do
        refuses "its partition has only" mkfs-sixfs -F --offset $offset disk.bad 17M
    done
    mkfs-sixfs -qF --offset 4M disk.bad
    mkfs-sixfs -qF --offset 3M disk.bad
    same "$(sfdisk -d disk.bad && tail -c +$((19 << 20 | 1)) disk.bad | cksum)" "$before"

    printf 'label: gpt\n1MiB,12MiB\n' | sfdisk -q disk.bad
    # The list of partitions, and its backup.
    flip disk.bad 1024
    flip disk.bad $(((64 << 20) - 33 * 512))
    refuses "cannot read its partition table" mkfs-sixfs -F --offset 1M disk.bad
}

@test "mkfs at an offset goes by the MBR, whatever its types and sectors, and not by a stale GPT" {
    takes_16m() {
        mkfs-sixfs -qF --offset 1M "$1"
        same "$(sixfs info --json --offset 1M "$1" | jq .size)" $((16 << 20))
    }
    truncate -s 64M disk.bad dos.bad sectors.bad
    printf 'label: gpt\n,50M\n' | sfdisk -q disk.bad
    printf 'label: gpt\n,16M\n,16M\n' | sfdisk -q dos.bad
    dd if=/dev/zero of=dos.bad count=1 conv=notrunc status=none
    takes_16m dos.bad
    printf 'label: dos\n,16M,0\n,16M,0\n' | sfdisk -q dos.bad
    dd if=dos.bad of=disk.bad bs=1M count=1 conv=notrunc status=none
    takes_16m disk.bad
    # The first partition's boot flag.
    flip disk.bad 446
    refuses "cannot read its partition table" mkfs-sixfs -F --offset 1M disk.bad

    loop=$(losetup -f --show -b 4096 sectors.bad)
    printf ',16M\n,16M\n' | sfdisk -q --no-tell-kernel "$loop"
    takes_16m "$loop"
}

@test "mkfs at an offset needs a size where it knows of no partition and other data follows" {
    truncate -s 64M sun.bad sectors.bad
    printf 'label: sun\n,16M\n,16M\n' | sfdisk -q sun.bad
    loop=$(losetup -f --show -b 4096 sectors.bad)
    printf ',16M\n,16M\n,16M\n' | sfdisk -q --no-tell-kernel "$loop"
    losetup -d "$loop"
    for disk in sun.bad sectors.bad; do
        mkfs-sixfs -q --offset 33M $disk 16M
        refuses "give a SIZE" mkfs-sixfs -F --offset 17M $disk
        mkfs-sixfs -qF --offset 17M $disk 16M
        refuses "give a SIZE" mkfs-sixfs -F --offset 17M $disk
        sixfs fsck -n --offset 33M $disk
        refuses "give a SIZE" mkfs-sixfs -F --offset 0 $disk
        # Only the old filesystem itself follows.
        mkfs-sixfs -qF --offset 33M $disk
    done
}

@test "a loop device's partition and the file behind it have one writer" {
    mkfs-sixfs -q part.img 8M
    { head -c 1M /dev/zero && cat part.img; } >whole.bad
    loop=$(losetup -Pf --show whole.bad)
    addpart "$loop" 1 2048 16384
    IFS=: read -r major minor <"/sys/class/block/${loop#/dev/}p1/dev"
    mkdir nodes other
    mount -t tmpfs -o dev none nodes
    mknod nodes/p1 b "$major" "$minor"
    sixfs mount nodes/p1 mnt
    refuses "in use" sixfs mount -o offset=1M whole.bad other
    sixfs umount mnt
    sixfs mount -o offset=1M whole.bad mnt
    refuses "in use" sixfs fsck -y nodes/p1
}

@test "a write-protected device is only mounted read-only" {
    mkfs-sixfs -q disk.img 8M
    loop=$(losetup -rf --show disk.img)
    refuses "write-protected; try -o ro" sixfs mount "$loop" mnt
    sixfs mount -o ro "$loop" mnt
}

@test "fsck -p repairs only what loses nothing, and -y names what it gives up" {
    mkdir -p tree/d
    seq 100000 >tree/d/long
    mkfs-sixfs -q -d tree disk.img 64M
    inodes=$(($(sixfs info --json disk.img | jq .journal_blocks) + 4))
    flip disk.img $((inodes * 4096 + 116))
    run -1 sixfs fsck -p disk.img
    sixfs cat disk.img d/long | cmp - tree/d/long
    indirect=$(od -An -tu4 -j$((inodes * 4096 + 16 + 2 * 272 + 112 + 37 * 4)) -N4 disk.img)
    dd if=/dev/zero of=disk.img bs=4k seek=$((indirect)) count=1 conv=notrunc status=none
    before=$(sha256sum disk.img)
    run -4 sixfs fsck -p disk.img
    same "$(sha256sum disk.img)" "$before"
    run -1 sixfs fsck -y disk.img
    grep -x "lost: part of the content of /d/long" <<<"$output"
}

@test "fsck writes nothing to an image that it refuses, and only --no-verify does without the superblock" {
    mkdir tree
    echo kept >tree/f
    mkfs-sixfs -q -d tree damaged.bad 8M
    dd if=/dev/zero of=damaged.bad bs=4k seek=1 count=2 conv=notrunc status=none
    refuses "fsck" sixfs mount -o ro damaged.bad mnt
    same "$(sixfs cat --no-verify damaged.bad f)" kept
    truncate -s 7M damaged.bad
    before=$(sha256sum damaged.bad)
    run -8 sixfs fsck -y damaged.bad
    same "$(sha256sum damaged.bad)" "$before"
}

@test "a full host refuses the write, keeps what it accepted, and gets room back from deleting" {
    small_host 32M
    mkfs-sixfs -q host/disk.img 1G
    sixfs mount -o discard host/disk.img mnt
    random_file mnt/old 8M
    random_file data 40M
    refuses "No space left" cp data mnt/big
    sync mnt/big
    rm mnt/old
    eventually cp /usr/bin/bash mnt/new
    sixfs umount mnt
    cp host/disk.img disk.img
    sixfs cat disk.img big >kept
    size=$(stat -c %s kept)
    ((size > 20 << 20)) && cmp -n "$size" kept data
}

@test "fallocate takes its space from the host too" {
    small_host 32M
    mkfs-sixfs -q host/disk.img 64M
    sixfs mount host/disk.img mnt
    refuses "No space left" fallocate -l 40M mnt/db
    truncate -s 0 mnt/db
    sixfs umount mnt
    mkfs-sixfs -qF host/disk.img
    sixfs mount host/disk.img mnt
    fallocate -l 20M mnt/db
    refuses "No space left" cp /dev/urandom host/other
    dd if=/dev/urandom of=mnt/db bs=1M count=20 conv=notrunc,fsync status=none
    sixfs umount mnt
}

@test "a preallocated image stays so with mkfs -K, until discard is asked for" {
    small_host 80M
    for image in disk.img host/disk.img; do
        fallocate -l 64M $image
        mkfs-sixfs -qK $image
        sixfs mount $image mnt
        random_file mnt/f 10M
        fallocate -z -l 20M mnt/f
        fallocate -p -l 5M mnt/f
        sixfs umount mnt
        same "$(allocated $image)" 64
        mkfs-sixfs -qF $image
        same "$(allocated $image)" 0
    done
}

@test "fsck -p leaves alone a filesystem that has replaced ours" {
    mkfs-sixfs -q other.bad 64M
    mkfs.ext4 -qF -E nodiscard,lazy_itable_init=1,lazy_journal_init=1 other.bad
    before=$(sha256sum other.bad)
    run ! sixfs fsck -p other.bad
    same "$(sha256sum other.bad)" "$before"
}

@test "a full host refuses an overwrite of its own holes, so deleting still gives room" {
    mkfs-sixfs -q disk.img 64M
    sixfs mount disk.img mnt
    random_file mnt/big 8M
    fallocate -l 4M mnt/db
    sixfs umount mnt
    small_host 16M
    cp --sparse=always disk.img host/
    sixfs mount -o discard host/disk.img mnt
    touch mnt/first
    refuses "No space left" cp /dev/urandom host/other
    refuses "No space left" dd if=/dev/urandom of=mnt/db bs=1M count=4 conv=notrunc
    rm mnt/big
    eventually dd if=/dev/urandom of=mnt/db bs=1M count=4 conv=notrunc,fsync
    sixfs umount mnt
}
