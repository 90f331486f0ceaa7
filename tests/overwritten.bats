#!/usr/bin/env bats
# A plain image that another is copied over while it is read.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "a reader gets errors once its image is overwritten, and not when that is linked or renamed" {
    for version in 1 2; do
        mkdir $version
        yes $version | head -c 8M | tee $version/{a,b} >$version/c
        mkfs-sixfs -q -d $version $version.img 64M
        { head -c 1M /dev/zero && cat $version.img; } >$version-within.bad
    done
    for each in .img:0 -within.bad:1M; do
        cp "1${each%:*}" read.bad
        sixfs mount -o "ro,readahead=0,offset=${each#*:}" read.bad mnt
        ln -f read.bad link && mv link moved && chmod 600 read.bad
        cmp mnt/a 1/a
        cp "2${each%:*}" read.bad
        refuses "Input/output error" head -c 1 mnt/c
        sixfs umount mnt
        rm moved
    done
}

# Copies 2.bad over 1.bad while that is read: in a file, at an offset and on a block device.
notices_copy() {
    local device target
    touch -r 1.bad 2.bad
    for version in 1 2; do
        { head -c 1M /dev/zero && cat $version.bad; } >$version-within.bad
    done
    cp -p 1.bad read.bad && cp 1-within.bad within.bad && cp 1.bad device.bad
    device=$(losetup -f --show device.bad)
    for target in read.bad:0:2.bad within.bad:1M:2-within.bad "$device:0:2.bad"; do
        IFS=: read -r image offset newer <<<"$target"
        sixfs mount -o "ro,readahead=0,offset=$offset" "$image" mnt
        same "$(head -c 1 mnt/a)" 1
        cp --preserve=timestamps "$newer" "$image"
        refuses "Input/output error" head -c 1 mnt/b
        sixfs umount mnt
    done
    losetup -d "$device"

    cp -p 1.bad read.bad
    refuses "has been changed" bash -o pipefail -c 'sixfs export read.bad | { head -c 1 && cp -p 2.bad read.bad && cat; } >got'
    same "$(grep -acx 2 got)" 0
}

@test "a reader notices another build or version of its image, with the same UUID, layout and time" {
    mkdir tree
    for checksums in --no-checksums ""; do
        for version in 1 2; do
            yes $version | head -c 8M | tee tree/a >tree/b
            SOURCE_DATE_EPOCH=1 mkfs-sixfs -qF $checksums -U 01234567-89ab-cdef-0123-456789abcdef -d tree $version.bad 32M
        done
        cmp -n 8K 1.bad 2.bad
        notices_copy
        cp 1.bad 2.bad
        for version in 1 2; do
            echo $version | sixfs run $version.bad mnt -- dd of=mnt/b conv=notrunc status=none
        done
        notices_copy
    done

    # These two differ only in what has not been committed.
    cp 1.bad base.bad
    for version in 1 2; do
        cp base.bad disk.img
        foreground
        yes $version | head -c 100K >mnt/new
        crash
        mv disk.img $version.bad
    done
    notices_copy
}

@test "a reader notices a copy onto the file of its loop device, and a change that is half undone" {
    for version in 1 2; do
        mkdir $version
        yes $version | head -c 8M | tee $version/a >$version/b
        mkfs-sixfs -q --offset 1M -d $version $version-within.bad 32M
        mkfs-sixfs -q -d $version $version.bad 32M
    done
    truncate -s 32M below.bad
    device=$(losetup -f --show below.bad)
    # While the device is open, what is written to it reaches its file late. That is no change.
    exec 9<"$device"
    cp 1.bad "$device"
    sixfs mount -o ro,readahead=0 "$device" mnt 9<&-
    sync "$device"
    exec 9<&-
    same "$(head -c 1 mnt/a)" 1
    cp 2.bad below.bad
    refuses "Input/output error" head -c 1 mnt/b
    sixfs umount mnt

    # This copy does not begin at the start.
    sixfs mount -o ro,readahead=0 "$device" mnt
    dd if=1.bad of=below.bad bs=1M skip=31 seek=31 conv=notrunc status=none
    refuses "Input/output error" head -c 1 mnt/b
    sixfs umount mnt

    cp 1-within.bad read.bad
    sixfs mount -o ro,readahead=0,offset=1M read.bad mnt
    cp 2-within.bad read.bad
    refuses "Input/output error" head -c 1 mnt/b
    dd if=1-within.bad of=read.bad bs=1M count=2 conv=notrunc status=none
    refuses "Input/output error" head -c 1 mnt/b
}

@test "a reader of a block device notices a copy onto what lies below it, whatever the sectors" {
    mkdir tree
    for version in 1 2; do
        yes $version | head -c 8M | tee tree/a >tree/b
        mkfs-sixfs -q --no-checksums --offset 1M -d tree $version.bad 32M
        truncate -s 40M $version.bad
    done
    touch -r 1.bad 2.bad
    for stack in 512 4096 "512 4096"; do
        cp -p 1.bad below.bad
        device=below.bad
        for sector in $stack; do
            device=$(losetup -f --show -r -b "$sector" "$device")
            # Now it goes when it is closed.
            exec {held}<"$device"
            losetup -d "$device"
        done
        sixfs mount -o ro,readahead=0,offset=1M "$device" mnt
        # This stands for a neighbour's writer.
        echo x | dd of=below.bad bs=1M seek=39 conv=notrunc status=none
        same "$(head -c 1 mnt/a)" 1
        cp -p 2.bad below.bad
        refuses "Input/output error" head -c 1 mnt/b
        # The device is still open, and so has the old bytes in its cache.
        sixfs cat --offset 1M "$device" a | cmp - tree/a
        sixfs umount mnt
        exec {held}<&-
    done
}

# Makes 1.bad, an image without a history, and 2.bad, which differs from it only in a byte of /numbers.
twins_without_history() {
    gzip -dc "$PROJECT/tests/data/v1.img.gz" >1.bad
    cp 1.bad 2.bad
    flip 2.bad "$(grep -abm 1 -x 59999 1.bad | cut -d : -f 1)"
    touch -r 1.bad 2.bad
    refuses differ cmp <(sixfs cat 1.bad numbers) <(sixfs cat 2.bad numbers)
}

# copy_fails_reader IMAGE OFFSET COMMAND...: once COMMAND has run, a mount of IMAGE reads no more.
copy_fails_reader() {
    sixfs mount -o "ro,readahead=0,offset=$2" "$1" mnt
    same "$(head -n 1 mnt/numbers)" 1
    "${@:3}"
    refuses "Input/output error" tail -n 2 mnt/numbers
    sixfs umount mnt
}

@test "a reader of an image without a history notices a copy that has the same start and time" {
    twins_without_history
    for next in true "chmod 600 read.bad" "mv read.bad moved.bad" "rm read.bad"; do
        cp -p 1.bad read.bad
        copy_fails_reader read.bad 0 sh -c "cp -p 2.bad read.bad && $next"
    done

    for version in 1 2; do
        { head -c 1M /dev/zero && cat $version.bad; } >$version-within.bad
    done
    touch -r {1,2}-within.bad
    copy_fails_reader 1-within.bad 1M cp -p {2,1}-within.bad

    cp -p 1.bad below.bad
    device=$(losetup -f --show below.bad)
    copy_fails_reader "$device" 0 cp -p 2.bad below.bad
    cp 1.bad "$device"
    copy_fails_reader "$device" 0 cp 2.bad "$device"
}

@test "a reader of a partition without a history notices a copy onto its disk" {
    twins_without_history
    { head -c 1M /dev/zero && cat 1.bad; } >whole.bad
    device=$(losetup -Pf --show whole.bad)
    # It goes when it is closed.
    exec 9<"$device"
    losetup -d "$device"
    # As with a real disk, no file will show the copy: sysfs now names this idle one.
    rm whole.bad && touch "whole.bad (deleted)"
    addpart "$device" 1 2048 $(($(stat -c %s 1.bad) / 512))
    IFS=: read -r major minor <"/sys/class/block/${device#/dev/}p1/dev"
    mkdir nodes && mount -t tmpfs -o dev none nodes
    mknod nodes/p1 b "$major" "$minor"
    copy_fails_reader nodes/p1 0 dd if=2.bad of="$device" bs=1M seek=1 conv=fsync

    # This copy waits in the disk's cache.
    dd if=1.bad of="$device" bs=1M seek=1
    sixfs cat nodes/p1 numbers | cmp - <(sixfs cat 1.bad numbers)
}

@test "an image without a history is not read from a device whose file is out of reach, until it is changed" {
    twins_without_history
    cp 1.bad below.bad
    device=$(losetup -f --show below.bad)
    exec 9<"$device"
    rm below.bad && losetup -d "$device"
    refuses "change it once" sixfs mount -o ro "$device" mnt
    refuses "cannot watch $work/below.bad" sixfs cat "$device" numbers
    sixfs run "$device" mnt -- touch mnt
    sixfs cat "$device" numbers | cmp - <(sixfs cat 1.bad numbers)
}

@test "a reader of an image without a history goes on after all that leaves its bytes alone" {
    twins_without_history
    sixfs cat 1.bad numbers >expected
    cp 1.bad read.bad
    sixfs mount -o ro,readahead=0 read.bad mnt
    block=0
    for change in "chmod 600 read.bad" "chown 1 read.bad" "setfattr -n user.a read.bad" "ln read.bad link" \
        "rm link" "mv read.bad moved" "mv 2.bad moved"; do
        $change
        cmp -i $((block++ * 40))K -n 4K mnt/numbers expected
    done
    sixfs umount mnt

    device=$(losetup -f --show -r 1.bad)
    sixfs mount -o ro,readahead=0 "$device" mnt
    # udev does this.
    touch "$device"
    cmp mnt/numbers expected
}

@test "a reader of an image without a history notices a copy that inotify does not" {
    twins_without_history
    # What is done in upper/ is to a reader in far/ as if another machine had done it.
    mkdir lower upper overlay-work far
    mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=overlay-work none far
    cp -p 1.bad far/read
    copy_fails_reader far/read 0 sh -c 'chmod 600 far/read && dd if=mnt/numbers of=got bs=4K skip=50 count=1 && cp -p 2.bad upper/read'

    cp -p 1.bad far/read
    copy_fails_reader far/read 0 sh -c 'cp -p 2.bad upper/read && rm upper/read'

    refuses "has been changed" unshare -Ur bash -o pipefail -c 'echo 0 >/proc/sys/user/max_inotify_instances &&
        sixfs export 1.bad | { head -c 1 && cp -p 2.bad 1.bad && rm 1.bad && cat; } >got'
}

@test "the host of an image without a history is free as soon as that is unmounted" {
    { echo 6.5 && uname -r; } | sort -CV || skip "needs Linux 6.5"
    twins_without_history
    mkdir host
    for _ in {1..10}; do
        mount -t tmpfs none host
        cp 1.bad host
        sixfs mount -o ro host/1.bad mnt
        sixfs umount mnt
        umount host
    done
}

@test "a change gives an image a history, and then a neighbour may be written while it is read" {
    twins_without_history
    { head -c 16M /dev/zero && cat 1.bad; } >both.bad
    sixfs run -o offset=16M both.bad mnt -- touch mnt
    sixfs mount -o ro,readahead=0,offset=16M both.bad mnt
    echo x | dd of=both.bad conv=notrunc status=none
    cmp mnt/numbers <(sixfs cat 1.bad numbers)
}
