#!/usr/bin/env bats
# Killed daemons and damaged images.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Writes files and syncs them, noting each outside the mount, and replaces one by rename.
sync_loop() {
    for ((n = $1 * 1000; ; n++)); do
        seq $n $((n + n % 7 * 9000)) >mnt/synced.$n || break
        sync mnt/synced.$n || break
        echo $n >>acknowledged
        seq $n $((n + 30000)) >mnt/new || break
        mv mnt/new mnt/current || break
    done 2>/dev/null
}

@test "kill -9 under load loses nothing that was synced" {
    mkfs-sixfs -q disk.img 1G
    for round in 1 2 3 4 5 6; do
        : >acknowledged
        foreground cache=$((round % 2 ? 256 : 65536))K
        spawn cp -a /usr/include mnt/tree$round 2>/dev/null
        copier=$spawned
        spawn sync_loop $round
        enough() { (($(wc -l <acknowledged) > 3 * round)); }
        eventually enough
        kill -9 "$daemon"
        wait "$daemon" "$copier" "$spawned" || true
        refuses "not everything is known to be on disk" sixfs umount mnt
        sixfs fsck -n disk.img
        sixfs mount disk.img mnt
        while read -r n; do
            seq "$n" $((n + n % 7 * 9000)) | cmp - "mnt/synced.$n"
        done <acknowledged
        n=$(head -1 mnt/current)
        seq "$n" $((n + 30000)) | cmp - mnt/current
        sixfs umount mnt
    done
}

@test "kill -9 loses no call that has returned, on the smallest cache and on a host without fallocate" {
    truncate -s 400M host.bad
    mkfs.ext3 -q host.bad
    mkdir host
    mount -o loop host.bad host
    make_zoo zoo
    random_file zoo/large 40M
    for image in disk.img host/disk; do
        mkfs-sixfs -q $image
        for cache in 256K 64M; do
            spawn sixfs mount -f -o cache=$cache $image mnt
            daemon=$spawned
            eventually mountpoint -q mnt
            rm -rf mnt/zoo
            cp -a zoo mnt/
            crash
            for options in ro rw; do
                sixfs mount -o $options $image mnt
                same_tree zoo mnt/zoo
                sixfs umount mnt
            done
        done
    done
}

@test "shred leaves nothing in the image, and a trim nothing of a deleted file" {
    fresh 64M
    echo FIRST-SECRET >mnt/shredded
    echo SECOND-SECRET >mnt/deleted
    remount
    shred -u mnt/shredded
    rm mnt/deleted
    sixfs umount mnt
    run -1 grep -ac FIRST-SECRET disk.img
    sixfs trim disk.img
    run -1 grep -ac SECRET disk.img
}

@test "what was overwritten, zeroed or replaced is nowhere in the image, even if it is deleted unsynced" {
    overwrite_and_delete() {
        dd if=/dev/zero of=mnt/data bs=4k count=256 conv=notrunc status=none
        rm mnt/data
    }
    zero() {
        fallocate -z -l 1M mnt/data
    }
    replace() {
        setfattr -n user.a -v other mnt/attribute
    }
    for flags in -qF "-qF --no-checksums"; do
        for change in overwrite_and_delete zero replace; do
            # shellcheck disable=SC2086 # a list
            mkfs-sixfs $flags disk.img 64M
            sixfs mount disk.img mnt
            if [[ $change == replace ]]; then
                touch mnt/attribute
                setfattr -n user.a -v SECRET mnt/attribute
            else
                yes SECRET | head -c 1M >mnt/data
            fi
            remount
            $change
            sixfs umount mnt
            run -1 grep -ac SECRET disk.img
        done
    done
}

@test "changes commit by themselves, and a file that was open and unlinked is freed" {
    mkfs-sixfs -q disk.img 64M
    foreground
    free=$(stat -f -c %f mnt)
    random_file mnt/doomed 5M
    exec {held}<mnt/doomed
    rm mnt/doomed
    sync mnt
    commits=$(counter commits)
    echo unsynced >mnt/file
    committed() { (($(counter commits) > commits)) && [[ $(counter buffers_by_state.delayed) == 0 ]]; }
    eventually committed
    crash
    exec {held}<&-
    before=$(sha256sum disk.img)
    sixfs mount -o ro disk.img mnt
    same "$(cat mnt/file)" unsynced
    sixfs umount mnt
    same "$(sha256sum disk.img)" "$before"
    sixfs mount disk.img mnt
    same "$(stat -f -c %f mnt)" $((free - 2))
}

# Overwrites the block that holds the name "needle".
damage_directory() {
    mkdir -p tree/{hurt,sound}
    echo lost >tree/hurt/needle
    echo fine >tree/sound/file
    mkfs-sixfs -q -d tree disk.img 8M
    block=$(($(grep -abo needle disk.img | tail -1 | cut -d: -f1) / 4096))
    dd if=/dev/urandom of=disk.img bs=4k seek=$block count=1 conv=notrunc status=none
}

@test "damage gives EUCLEAN and a log line, and fsck repairs it with the right exit codes" {
    damage_directory
    sixfs mount -o log=log disk.img mnt
    refuses "Structure needs cleaning" ls mnt/hurt
    same "$(cat mnt/sound/file)" fine
    echo new >mnt/sound/new
    sixfs umount mnt
    grep "block $block is damaged" log
    before=$(sha256sum disk.img)
    run -4 sixfs fsck -n disk.img
    run -4 sixfs fsck disk.img </dev/null
    same "$(sha256sum disk.img)" "$before"
    run -1 sixfs fsck -y disk.img
    run -0 sixfs fsck -fp disk.img
    same "$(sixfs cat disk.img "lost+found/$(sixfs ls disk.img lost+found)")" lost
    run -8 sixfs fsck -n log
    run -16 sixfs fsck -n -y disk.img
}

read_syslog() {
    socat -u UNIX-RECV:/dev/log OPEN:syslog,creat &
    eventually test -S /dev/log
    sixfs mount disk.img mnt
    refuses "Structure needs cleaning" ls mnt/hurt
    eventually grep -E '<27>sixfs\[[0-9]+\]: block [0-9]+ is damaged' syslog
    sixfs umount mnt
}

@test "a background daemon's errors reach syslog" {
    damage_directory
    isolated read_syslog
    run -1 sixfs fsck -y disk.img
}

@test "fsck brings back an image whose first blocks are wiped" {
    make_zoo zoo
    mkfs-sixfs -q -d zoo disk.img 64M
    dd if=/dev/zero of=disk.img bs=1M count=1 conv=notrunc status=none
    refuses "run sixfs fsck" sixfs mount disk.img mnt
    run -1 sixfs fsck -y disk.img
    sixfs mount disk.img mnt
    same_tree zoo mnt
}

@test "the kept version-1 image opens whole, before and after its journal is replayed" {
    gzip -dc "$PROJECT/tests/data/v1.img.gz" >disk.img
    same "$(sixfs info --json disk.img | jq -c '[.version, .clean]')" "[1,false]"
    sixfs fsck -n disk.img
    sixfs mount -o ro disk.img mnt
    same "$(tail -c 4 mnt/huge.sparse)" end
    sixfs umount mnt
    matches_listing v1
}

@test "the kept image that was killed opens whole, before and after its tail is redone" {
    gzip -dc "$PROJECT/tests/data/v1-killed.img.gz" >disk.img
    sixfs fsck -n --data disk.img
    matches_listing v1-killed
}
