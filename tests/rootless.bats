#!/usr/bin/env bats
# Ordinary users in containers and on shared storage. Each function runs in a namespace where
# /dev/fuse is open to all, in a directory that is daemon's, with daemon's disk.img.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

as_a_user() {
    mkdir other
    chown daemon: . mnt other
    mkfs-sixfs -q -d other disk.img 64M
    chown daemon: disk.img
    isolated "$1"
}

readers() {
    as daemon sixfs mount -r disk.img mnt
    as daemon sixfs mount -o ro disk.img other
    as daemon sixfs ls disk.img
    as daemon sixfs fsck -n disk.img
    refuses "in use by process" as daemon sixfs fsck -y disk.img
    as daemon sixfs umount mnt
    refuses "it is mounted on $PWD/other" as daemon sixfs mount disk.img mnt
    as daemon sixfs umount other
}

@test "readers share an image, and a writer is told who has it" {
    as_a_user readers
}

@test "readers share a block device too" {
    mkfs-sixfs -q disk.img 8M
    loop=$(losetup -f --show disk.img)
    mkdir other
    sixfs mount -o ro "$loop" mnt
    sixfs mount -o ro "$loop" other
    refuses "in use" sixfs resize "$loop" 8M
}

# with_flock STATEMENT: makes flock.so, whose flock runs that first.
with_flock() {
    {
        printf '#include <%s.h>\n' errno fcntl sys/file sys/syscall unistd
        echo "int flock(int fd, int how) { $1; return syscall(SYS_flock, fd, how); }"
    } | cc -shared -fPIC -x c -o flock.so -
}

write_and_read() {
    export LD_PRELOAD=$PWD/flock.so
    as daemon sixfs run disk.img mnt -- sh -c 'echo kept >mnt/f'
    same "$(as daemon sixfs run -o ro disk.img mnt -- cat mnt/f)" kept
}

@test "no exclusive lock is asked for on a descriptor that only reads, as NFS requires" {
    with_flock 'if (how & LOCK_EX && !(fcntl(fd, F_GETFL) & O_ACCMODE)) return errno = EBADF, -1'
    as_a_user write_and_read
}

without_locks() {
    export LD_PRELOAD=$PWD/flock.so
    refuses "-o nolock" as daemon sixfs mount disk.img mnt
    refuses "--nolock" as daemon sixfs trim disk.img
    as daemon sixfs run -o nolock disk.img mnt -- sh -c 'echo kept >mnt/f'
    as daemon sixfs fsck -y --nolock disk.img
    same "$(as daemon sixfs run -o ro disk.img mnt -- cat mnt/f) $(as daemon sixfs cat disk.img f)" "kept kept"
}

@test "on a host without locks, reading works and writing needs an option" {
    with_flock 'return errno = ENOLCK, -1'
    as_a_user without_locks
}

is_free() {
    (($(count_mounts) == 0)) && sixfs fsck -n disk.img
}

running() {
    run() { as daemon sixfs run disk.img mnt -- "$@"; }
    same "$(echo in | run sh -c 'id -u; cat >mnt/f; sixfs stats mnt >/dev/null && grep CapEff /proc/self/status' | xargs)" "1 CapEff: 0000000000000000"
    same "$(sixfs cat disk.img f) $(sixfs info --json disk.img | jq .clean)" "in true"
    same "$(run sh -c 'exit 7' || echo $?) $(run ./absent || echo $?) $(run sh -c 'kill $$' || echo $?)" "7 127 143"
    same "$(as daemon sixfs run absent.img mnt -- true || echo $?)" 125
    same "$(cd mnt && as daemon sixfs run ../disk.img . -- cat f)" in

    for signal in TERM KILL; do
        rm -f ready
        setpriv --reuid daemon --regid daemon --clear-groups sixfs run disk.img mnt -- \
            sh -c 'trap "echo bye >mnt/f; exit 3" TERM; echo $$ >ready; while sleep 0.05; do :; done' &
        eventually test -s ready
        [[ -n ${shared:-} ]] || same "$(count_mounts)" 0
        kill -$signal $!
        wait $! || echo $? >>statuses
        eventually is_free
        eventually test ! -e "/proc/$(<ready)/cwd"
    done
    same "$(xargs <statuses) $(sixfs cat disk.img f)" "3 137 bye"
}

running_privately() {
    mount --bind /dev/null "$(realpath "$(command -v fusermount3)")"
    running
}

@test "run mounts for one command alone, without fusermount3, and passes on signals and the status" {
    helpers="running is_free" as_a_user running_privately
}

running_in_public() {
    export LD_PRELOAD=$PWD/unshare.so
    shared=1 running
}

@test "run falls back to an ordinary mount where there are no user namespaces" {
    echo 'int unshare(int flags) { return -1; }' | cc -shared -fPIC -x c -o unshare.so -
    helpers="running is_free" as_a_user running_in_public
}

@test "run fails with the cause if the command's work is not on disk" {
    mkfs-sixfs -q disk.img 4M
    compile 'int fd = open("mnt/db", O_RDWR | O_CREAT, 0644); ftruncate(fd, 1 << 23);
        memset(mmap(0, 1 << 23, PROT_WRITE, MAP_SHARED, fd, 0), 1, 1 << 23)'
    run -125 sixfs run disk.img mnt -- ./program
    [[ $output == *"not everything is on disk"*"No space left"* ]]
}

# Run as root, or as root of a user namespace, with overlay's options in $0.
export OVERLAY='sixfs mount -o overlay disk.img mnt
    mkdir -p mnt/low/dir mnt/up mnt/work mnt/up2 mnt/work2
    echo 1 >mnt/low/a; echo 2 >mnt/low/dir/b; echo 3 >mnt/low/c
    mount -t overlay o -o "$0lowerdir=mnt/low,upperdir=mnt/up,workdir=mnt/work" other
    mv other/a other/moved; rm -r other/dir; mkdir other/dir; echo more >>other/c
    umount other
    mount -t overlay o -o "$0lowerdir=mnt/up:mnt/low,upperdir=mnt/up2,workdir=mnt/work2" other
    echo $(cd other && find . -mindepth 1 | sort && cat c) $(stat -c %F:%t:%T mnt/up/a)
    umount other; sixfs umount mnt'
export OVERLAID="./c ./dir ./moved 3 more character special file:0:0"

overlay_in_a_namespace() {
    same "$(as daemon unshare -Urm sh -ec "$OVERLAY" userxattr,)" "$OVERLAID"
}

@test "it is overlayfs's upper and lower layer, for root and in a user namespace" {
    as_a_user overlay_in_a_namespace
    mkfs-sixfs -qF disk.img
    same "$(unshare -m sh -ec "$OVERLAY" "")" "$OVERLAID"
}

in_a_namespace() {
    as daemon unshare -Urm sh -ec 'sixfs mount disk.img mnt; touch mnt/f; stat -c %u:%g mnt mnt/f; sixfs stats mnt >&2; sixfs umount mnt' >owners
    same "$(xargs <owners) $(sixfs ls -l disk.img | awk '{print $3, $4}')" "0:0 0:0 1 1"
    mkdir foreign
    chown 77:77 foreign
    mkfs-sixfs -qF -d foreign disk.img
    as daemon unshare -Urm sh -ec 'sixfs mount disk.img mnt; sixfs umount mnt' 2>advice
    grep -e "-o fakeroot or -o uid=0,gid=0" advice
    for options in fakeroot uid=0,gid=0; do
        as daemon unshare -Urm sh -ec 'sixfs mount -o $0 disk.img mnt; touch mnt/$0; sixfs umount mnt' $options
    done
}

@test "a user's own image is writable in a user namespace, and another's says what it takes" {
    as_a_user in_a_namespace
}

faking() {
    refuses "cannot be combined" as daemon sixfs mount -o fakeroot,allow_other disk.img mnt
    as daemon sixfs mount -o fakeroot disk.img mnt
    as daemon sh -ec 'cd mnt; mkdir -m 1000 d; echo a >d/f; chown 0:42 d d/f; chmod 6500 d/f; echo b >>d/f
        truncate -s 3 d/f; touch -d @5 d/f; touch d/gone; chown 9 d/gone; rm d/gone; cat d/f'
    refuses "Permission denied" as nobody ls mnt
    as daemon sixfs umount mnt
    sixfs ls -l disk.img d | grep -E '^-r-s--S--- +1 +0 +42 +3 1970-01-01 00:00 f$'
}

@test "fakeroot lets the user change every file, and stores the owners" {
    as_a_user faking
}

root_only() {
    echo user_allow_other >fuse.conf
    mount --bind fuse.conf /etc/fuse.conf
    as daemon sixfs mount -o allow_root,fsname=mine disk.img mnt
    as daemon sh -c 'mkdir mnt/d; echo x >mnt/d/f; chgrp daemon mnt/d; chmod 2775 mnt/d'
    setfacl -m u:bin:rx mnt/d
    same "$(cat mnt/d/f) $(stat -c %a mnt/d) $(findmnt -no SOURCE mnt)" "x 2775 mine"
    for look in "cat mnt/d/f" "stat mnt/d/f" "ls mnt"; do refuses "Permission denied" as nobody sh -c "$look"; done
    as daemon sixfs umount mnt
}

@test "allow_root lets in root alone, even to what the kernel has cached" {
    as_a_user root_only
}

subdirectory() {
    as daemon sixfs run disk.img mnt -- sh -c 'mkdir -p mnt/a/b; echo x >mnt/a/b/f'
    same "$(as daemon sixfs run -o subdir=/a disk.img mnt -- sh -c 'mv mnt/b/f mnt/g; ls mnt; cat mnt/g' | xargs)" "b g x"
    same "$(sixfs cat disk.img a/g)" x
    refuses "a/g: Not a directory" as daemon sixfs mount -o subdir=a/g disk.img mnt
}

@test "subdir shows one directory" {
    as_a_user subdirectory
}

# start DIR [OPTIONS]
start() {
    setpriv --reuid daemon --regid daemon --clear-groups sixfs mount -f -o "${2:-}" disk.img "$1" &
    eventually as daemon sixfs stats "$1"
}

manners() {
    start mnt
    kill -KILL $!
    wait $! || true
    start mnt auto_unmount
    same "$(count_mounts)" 1
    eventually pgrep -f "sixfs guard"
    kill -KILL $!
    eventually is_free

    trap '' HUP
    as daemon mkdir -p above/mnt
    start above/mnt
    kill -HUP $!
    as daemon touch above/mnt/alive
    mv above moved
    kill -TERM $!
    wait $!
    is_free
}

@test "dead mounts are cleared, an ignored signal stays so, and SIGTERM follows a moved mount" {
    helpers="start is_free" as_a_user manners
}

by_descriptor() {
    as daemon unshare -Urm bash -ec 'exec 9<>/dev/fuse
        mount -i -t fuse -o fd=9,rootmode=40000,user_id=0,group_id=0 x "$PWD/mnt"
        sixfs mount disk.img /dev/fd/9 -f &
        exec 9<&-
        echo kept >mnt/f
        kill $! && wait $!'
    same "$(sixfs cat disk.img f) $(sixfs info --json disk.img | jq .clean)" "kept true"
}

@test "an open /dev/fuse serves as the mount point" {
    as_a_user by_descriptor
}

trimming() {
    mib() { echo $(($(stat -c %b disk.img) >> 11)); }
    fill='head -c 20M /dev/urandom >mnt/f; seq 100000 >mnt/kept; sync mnt/f; rm mnt/f; sync mnt'
    as daemon sixfs run disk.img mnt -- sh -ec "$fill"
    (($(mib) >= 20))
    as daemon sixfs trim disk.img | grep trimmed
    (($(mib) <= 2))
    as daemon sixfs run disk.img mnt -- sh -ec "$fill; sleep 0.5; fstrim -v mnt"
    (($(mib) <= 2))
    sixfs cat disk.img kept | cmp - <(seq 100000)
}

@test "trim and fstrim give free space back" {
    as_a_user trimming
}

@test "discard sends discards to a block device" {
    mkfs-sixfs -q disk.img 64M
    loop=$(losetup -f --show disk.img)
    discarded() { awk '{print $14}' "/sys/class/block/${loop#/dev/}/stat"; }
    before=$(discarded)
    sixfs mount -o discard "$loop" mnt
    random_file mnt/f 20M
    sync mnt/f
    rm mnt/f
    sixfs umount mnt
    (($(discarded) - before >= 20 << 11))
}

@test "mount and fsck take the flags that util-linux and systemd pass" {
    mkfs-sixfs -q disk.img 8M
    for flags in "-a -T -l -M -C 3" "-p -f -C0 -v" "-y -C" "-n -t sixfs"; do
        # shellcheck disable=SC2086
        sixfs fsck $flags disk.img
    done
    sixfs mount disk.img mnt -s -n -v -w -t fuse.sixfs -N $$ -o _netdev,x-systemd.automount,errors=remount-ro,unknown
}
