#!/usr/bin/env bats
# Mounts with -o scratch, whose changes are thrown away.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "each scratch mount has its own changes, grows, and leaves the image as it was" {
    make_zoo tree
    mkfs-sixfs -q -d tree plain.img 4M
    sixfs pack -q tree packed.img
    random_file big 20M
    mkdir other reader
    for image in plain.img packed.img; do
        cp $image before
        sixfs mount -o scratch,cache=256K $image mnt
        sixfs mount -o scratch $image other
        sixfs mount -r $image reader
        echo one | tee -a mnt/numbers >mnt/new
        rm -r mnt/dir
        cp big mnt
        sync mnt/big
        echo 3 >/proc/sys/vm/drop_caches
        cmp big mnt/big
        cat tree/numbers mnt/new | cmp - mnt/numbers
        same_tree tree other
        same_tree tree reader
        for dir in mnt other reader; do sixfs umount $dir; done
        cmp $image before
    done
}

@test "a scratch mount recovers a crashed image for itself, and keeps writers out" {
    mkfs-sixfs -q disk.img 16M
    foreground
    echo kept >mnt/file
    sync mnt/file
    crash
    cp disk.img before
    sixfs mount -o scratch disk.img mnt
    echo more >>mnt/file
    same "$(<mnt/file)" $'kept\nmore'
    refuses "in use" sixfs resize disk.img 1G
    sixfs umount mnt
    cmp disk.img before
}

@test "a full scratch directory gives ENOSPC, df foretells that, and deleting makes room again" {
    mkdir -p tree/{1..30}
    for n in {1..30}; do seq 1000 | split -l 10 - tree/"$n"/; done
    random_file tree/old 20M
    sixfs pack -q tree p.img
    small_host 8M
    refuses "cannot make a temporary file in missing" sixfs mount -o scratch=missing p.img mnt
    for cache in 256K 64M; do
        TMPDIR=$PWD/host sixfs mount -o scratch,cache=$cache p.img mnt
        same "$(ls -A host)" ""
        refuses "No space left" dd if=/dev/zero of=mnt/big bs=64k
        refuses "No space left" dd if=/dev/zero of=mnt/old bs=1M seek=10 count=8 conv=notrunc
        chmod -R go-r mnt
        diff -r tree/7 mnt/7
        rm -r mnt/{1..30} mnt/old mnt/big
        eventually dd if=/dev/zero of=mnt/big bs=1M count=2 conv=fsync status=none
        (($(df -k --output=avail mnt | tail -1) <= $(df -k --output=avail host | tail -1)))
        sixfs umount mnt
        eventually sh -c 'test "$(df --output=used host | tail -1)" -eq 0'
    done
}

@test "overwriting a few bytes of a large file takes little room" {
    mkdir tree && head -c 40M /dev/zero | tr '\0' x >tree/db
    sixfs pack -q tree p.img
    small_host 64M
    sixfs mount -o scratch=host p.img mnt
    for n in {0..9}; do printf y | dd of=mnt/db bs=4M seek="$n" conv=notrunc,fsync status=none; done
    (($(df -k --output=used host | tail -1) < 2048))
}

@test "no option makes a scratch mount write to the image, and runs do not see each other's changes" {
    mkdir other
    mkfs-sixfs -q disk.img 4M
    refuses "Read-only" sixfs run -o ro,scratch disk.img mnt -- touch mnt/file
    sixfs run -o scratch=.,ro,rw disk.img mnt -- \
        sh -ec 'touch mnt/outer; sixfs run -o scratch disk.img other -- test ! -e other/outer'
    same "$(sixfs ls disk.img)" ""
}
