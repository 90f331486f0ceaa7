#!/usr/bin/env bats
# What is below and above a mount: failing disks, full hosts, and overlayfs.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# fail_to read|write BLOCK: makes refuse.so. A program that preloads it cannot read, or write, that block
# of the image, for as long as the file `broken` exists.
fail_to() {
    cc -D_GNU_SOURCE -DCALL="p${1}v" -DREAL="p${1}v2" -DBAD="$(($2 * 4096))" -shared -fPIC -x c -o refuse.so - <<'C'
#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>
ssize_t CALL(int fd, const struct iovec *parts, int count, off_t at) {
    off_t end = at;
    for (int n = 0; n < count; n++) end += parts[n].iov_len;
    if (at <= BAD && BAD < end && access("broken", F_OK) == 0) return errno = EIO, -1;
    return REAL(fd, parts, count, at, 0);
}
C
    touch broken
}

# map_and_stay FILE: writes "kept" to it through a mapping, which stays until the test ends.
map_and_stay() {
    compile 'int fd = open(argv[1], O_RDWR | O_CREAT, 0644); check(ftruncate(fd, 4));
        memcpy(mmap(0, 4, PROT_WRITE, MAP_SHARED, fd, 0), "kept", 4); check(creat("mapped", 0644)); pause()'
    spawn ./program "$1"
    eventually test -e mapped
}

overlay() {
    mkdir -p lower merged mnt/upper mnt/work
    mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work none merged
}

@test "a block that cannot be written fails every fsync, until it is written or its file is deleted" {
    # With checksums the overwrites below would go through the log, as in the next test.
    mkfs-sixfs -q --no-checksums disk.img 8M
    sixfs mount disk.img mnt
    { head -c 200K /dev/zero && echo marker; } >mnt/victim
    sixfs umount mnt
    fail_to write $(($(grep -abo marker disk.img | tail -1 | cut -d: -f1) / 4096))
    LD_PRELOAD=$work/refuse.so foreground
    echo other >mnt/other
    random_file new 201K
    refuses "Input/output error" dd if=new of=mnt/victim bs=201K conv=notrunc,fsync
    refuses "Input/output error" sync mnt/other
    mv broken mended
    sync mnt/victim
    sixfs umount mnt
    sixfs cat disk.img victim | cmp - new

    mv mended broken
    LD_PRELOAD=$work/refuse.so foreground
    refuses "Input/output error" dd if=/dev/urandom of=mnt/victim bs=201K count=1 conv=notrunc,fsync
    rm mnt/victim
    sixfs umount mnt
    same "$(sixfs cat disk.img other)" other
}

@test "an overwritten block whose home cannot be written stays in the log, and the unmount says so" {
    fresh 8M
    { head -c 200K /dev/zero && echo marker; } >mnt/victim
    sixfs umount mnt
    fail_to write $(($(grep -abo marker disk.img | tail -1 | cut -d: -f1) / 4096))
    LD_PRELOAD=$work/refuse.so foreground
    random_file new 4K
    dd if=new of=mnt/victim bs=4K seek=50 conv=notrunc,fsync status=none
    refuses "cannot write block" sixfs umount mnt
    sixfs cat disk.img victim | cmp -i 200K:0 - new
}

@test "on a full host without fallocate, no file reads as zeros, and deleting the new one cures it" {
    truncate -s 24M host.bad
    mkfs.ext3 -q -m0 host.bad
    mkdir host
    mount -o loop host.bad host
    mkfs-sixfs -q host/disk 64M
    random_file data 30M
    sixfs mount host/disk mnt
    echo kept | dd of=mnt/kept conv=fsync status=none
    refuses "No space left" dd if=data of=mnt/big bs=1M conv=fsync
    sixfs umount mnt
    sixfs cat host/disk big >start
    (($(stat -c %s start) > 10 << 20))
    cmp -n "$(stat -c %s start)" start data

    sixfs mount host/disk mnt
    refuses "No space left" dd if=data of=mnt/big bs=1M conv=fsync
    rm mnt/big
    eventually sync mnt
    sixfs umount mnt
    same "$(sixfs cat host/disk kept)" kept
}

@test "a new file or link whose commit has failed leaks no space" {
    mkfs-sixfs -q disk.img 64M
    fail_to write 3
    mv broken mended
    LD_PRELOAD=$work/refuse.so foreground dirsync
    touch mnt/first mnt/stays
    is_free() { sync mnt && (($(stat -f -c %f mnt) == $1)); }
    free=$(stat -f -c %f mnt)
    for make in "touch mnt/new" "ln mnt/first mnt/new"; do
        # That empties the log, so the next record goes to the bad block.
        fstrim mnt
        mv mended broken
        # shellcheck disable=SC2086
        refuses "Input/output error" $make
        mv broken mended
        eventually random_file mnt/new 8M
        rm mnt/new
        [[ $make == touch* ]] || rm mnt/first
        eventually is_free "$free"
    done
}

@test "a trimmed image that loses its log's header keeps every file" {
    fresh
    for n in {1..60}; do
        echo "$n" | dd of="mnt/$n" conv=fsync status=none
    done
    sixfs umount mnt
    sixfs trim disk.img
    dd if=/dev/zero of=disk.img bs=4K seek=2 count=1 conv=notrunc status=none
    run -1 sixfs fsck -y disk.img
    same "$(sixfs ls disk.img | wc -l)" 60
}

@test "a log without its header is left out: -p refuses, and -y says what that may cost" {
    gunzip <"$PROJECT/tests/data/v1.img.gz" >disk.img
    dd if=/dev/zero of=disk.img bs=4K seek=2 count=1 conv=notrunc status=none
    before=$(sha256sum disk.img)
    run -4 sixfs fsck -p disk.img
    same "$(sha256sum disk.img)" "$before"
    run -1 sixfs fsck -y disk.img
    [[ $output == *"doubtful: unless the image was unmounted cleanly, the changes in its log are lost"* ]]
}

@test "fsck gives up blocks that cannot be read only with --drop-unreadable" {
    mkdir tree && echo kept >tree/f
    mkfs-sixfs -q -d tree disk.img 64M
    # The first block of inodes.
    fail_to read $(($(sixfs info --json disk.img | jq .journal_blocks) + 4))
    before=$(sha256sum disk.img)
    LD_PRELOAD=$work/refuse.so run -4 sixfs fsck -y disk.img
    [[ $output == *"nothing written, since some blocks cannot be read"* ]]
    same "$(sha256sum disk.img)" "$before"
    LD_PRELOAD=$work/refuse.so run -1 sixfs fsck -y --drop-unreadable disk.img
    [[ $output == *"lost: "* ]]
}

@test "fsck does not call an image clean whose damage it cannot read to accept it" {
    mkdir tree && echo marker >tree/f
    mkfs-sixfs -q -d tree disk.img 64M
    fail_to read $(($(grep -abo marker disk.img | tail -1 | cut -d: -f1) / 4096))
    LD_PRELOAD=$work/refuse.so run -4 sixfs fsck -y --accept-damage disk.img
    LD_PRELOAD=$work/refuse.so run -4 sixfs fsck -y --accept-damage --drop-unreadable disk.img
}

@test "fstrim refuses a range that starts past the end, or is shorter than a block" {
    fresh
    refuses "Invalid argument" fstrim -o 1G mnt
    refuses "Invalid argument" fstrim -l 100 mnt
}

@test "files can be deleted when a Btrfs host is full" {
    grep -qw btrfs /proc/filesystems || modprobe btrfs || skip "this kernel has no Btrfs"
    truncate -s 200M host.bad
    mkfs.btrfs -q host.bad >/dev/null
    mkdir host
    mount -o loop host.bad host
    truncate -s 1G host/old
    mkfs-sixfs -q host/old
    mkfs-sixfs -q host/disk 1G
    same "$(lsattr host/old host/disk | grep -c '^-*C')" 2
    sixfs mount host/disk mnt
    refuses "No space left" cp /dev/urandom mnt/big
    rm mnt/big
    sync mnt
    fstrim mnt
    echo more >mnt/more
    sixfs umount mnt
    same "$(sixfs cat host/disk more)" more
}

@test "a daemon that is stopped under overlayfs keeps mapped pages" {
    mkfs-sixfs -q disk.img 64M
    foreground overlay
    overlay
    map_and_stay merged/f
    kill "$daemon"
    wait "$daemon"
    same "$(sixfs cat disk.img upper/f)" kept
}

@test "a daemon that is stopped on /dev/fd/N keeps mapped pages" {
    mkfs-sixfs -q disk.img 64M
    exec 9<>/dev/fuse
    mount -i -t fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 none mnt
    spawn sixfs mount -f disk.img /dev/fd/9
    local on_descriptor=$spawned
    exec 9<&-
    map_and_stay mnt/f
    kill "$on_descriptor"
    wait "$on_descriptor"
    same "$(sixfs cat disk.img f)" kept
}

@test "a copy-up keeps capabilities, and a chown through overlayfs takes them" {
    fresh 64M overlay
    mkdir lower
    cp /bin/true lower/ping
    truncate -s +1M lower/ping
    setcap cap_net_raw=ep lower/ping
    overlay
    touch merged/ping
    same "$(getcap mnt/upper/ping)" "mnt/upper/ping cap_net_raw=ep"
    chown 1 merged/ping
    same "$(getcap mnt/upper/ping)" ""
}

@test "with -o overlay a copy-up keeps set-id bits, and a chown or a user's write takes them" {
    mkfs-sixfs -q disk.img 64M
    sixfs mount -o overlay,allow_other disk.img mnt
    mkdir lower
    install -m 6777 /bin/true lower/chowned
    install -m 6777 /bin/true lower/written
    overlay
    touch merged/chowned merged/written
    same "$(stat -c %a mnt/upper/chowned mnt/upper/written | xargs)" "6777 6777"
    chown 1 merged/chowned
    setpriv --reuid=1 --regid=1 --clear-groups sh -c 'echo >>merged/written'
    same "$(stat -c %a mnt/upper/chowned mnt/upper/written | xargs)" "777 777"
}

@test "sixfs umount keeps mapped pages when the mount lives on under overlayfs" {
    mkfs-sixfs -q disk.img 64M
    foreground overlay
    overlay
    map_and_stay merged/f
    sixfs umount mnt
    kill -9 "$daemon"
    wait "$daemon" || true
    same "$(sixfs cat disk.img upper/f)" kept
}

@test "with -o overlay the loss of a set-id bit is on disk before the write that causes it" {
    mkfs-sixfs -q disk.img 64M
    foreground overlay,allow_other,cache=256K
    head -c 4M /dev/zero >mnt/program
    chmod 4777 mnt/program
    sync mnt/program
    as daemon dd if=/dev/urandom of=mnt/program bs=1M count=4 conv=notrunc
    crash
    same "$(sixfs ls -l disk.img | cut -c1-10)" -rwxrwxrwx
}
