#!/usr/bin/env bats
# What real sites do to a mount: file servers, a /proc that hides things, dead and covered mounts, odd
# helpers, and paths that are not the user's.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# at_site FUNCTION: runs it as `isolated` does, in a directory that is daemon's, with daemon's disk.img.
at_site() {
    mkdir -p tree
    chown daemon: . mnt tree
    mkfs-sixfs -q -d tree disk.img 64M
    chown daemon: disk.img
    helpers="is_unmounted dead_mount" isolated "$1"
    same "on the host: $(ls -A mnt)" "on the host: "
}

is_unmounted() {
    (($(count_mounts) == 0))
}

# dead_mount USER GROUP [OPTIONS]: leaves a mount of disk.img on mnt, whose daemon has been killed.
dead_mount() {
    setpriv --reuid "$1" --regid "$2" --clear-groups sixfs mount -f -o "${3:-}" disk.img mnt &
    eventually sixfs stats mnt
    kill -KILL $!
    wait $! || true
}

@test "a file server's own writer and a client's exclude each other" {
    # The server's kernel sees a client's flock as a lock on all bytes.
    {
        printf '#include <%s.h>\n' fcntl sys/file
        echo 'int flock(int fd, int how) {
            return fcntl(fd, F_OFD_SETLK, &(struct flock) {.l_type = how & LOCK_EX ? F_WRLCK : F_RDLCK}); }'
    } | cc -D_GNU_SOURCE -shared -fPIC -x c -o client.so -
    mkfs-sixfs -q disk.img 16M
    for options in rw ro; do
        LD_PRELOAD=$PWD/client.so sixfs mount -o $options disk.img mnt
        refuses "in use" sixfs trim disk.img
        sixfs umount mnt
    done
    sixfs mount disk.img mnt
    LD_PRELOAD=$PWD/client.so refuses "in use" sixfs trim disk.img
}

hiding() {
    mount -t proc -o hidepid=2 proc /proc
    setpriv --reuid daemon --regid daemon --clear-groups sixfs run --shared disk.img mnt -- sh -c './program & wait' &
    eventually test -e ready
    kill -KILL $!
    eventually as daemon sh -c '! stat -f mnt'
    refuses "cannot clear a dead mount" as daemon sixfs run --shared disk.img mnt -- true
    touch go
    eventually test -e refused
    eventually is_unmounted

    mount -t proc -o subset=pid proc /proc
    sixfs mount disk.img mnt
    sixfs umount mnt
}

@test "a mount stays for a process that /proc does not show" {
    compile 'int prctl(int, ...); prctl(4 /* PR_SET_DUMPABLE */, 0); check(creat("ready", 0644));
        while (access("go", F_OK)) usleep(10000);
        if (creat("mnt/late", 0644) < 0) check(creat("refused", 0644))'
    at_site hiding
}

guarding() {
    sixfs mount -f -o auto_unmount disk.img mnt &
    eventually pgrep -f "sixfs guard"
    exec 7>mnt/log
    kill -KILL $!
    wait $! || true
    refuses "cannot clear a dead mount" sixfs mount disk.img mnt
    refuses "not connected" touch mnt/late
    exec 7>&-
    eventually is_unmounted
}

@test "neither a new mount nor auto_unmount removes a dead mount that is in use" {
    at_site guarding
}

straying() {
    # This helper plays a program that writes by path, just after the dead mount has gone, or just before the new one comes.
    printf '#!/bin/sh\n[ "$1" = "$STEP" ] && echo stray >>mnt/$NAME\nfusermount3 "$@" || exit\n' >helper
    printf '[ "$1.done" != "$STEP" ] || echo stray >>mnt/$NAME\n' >>helper
    chmod +x helper
    as daemon mkdir mnt/dir && as daemon touch mnt/old mnt/dir/log
    for each in -u.done:first -o:second -o:old -o:dir/log; do
        # What was written in the same tick of the clock would count too.
        sleep .05
        dead_mount daemon daemon
        STEP=${each%:*} NAME=${each#*:} FUSERMOUNT_PATH=./helper \
            refuses "mnt/${each#*:}: a program changed this" as daemon sixfs mount disk.img mnt
        refuses "not connected" as daemon touch mnt/more
        umount mnt
    done
    # What was there before is no reason to fail.
    sleep .05
    dead_mount daemon daemon
    as daemon sixfs run --shared disk.img mnt -- test ! -e mnt/old
    rm -r mnt/{first,second,old,dir}
}

@test "a mount fails if a program writes to the directory while a dead mount is replaced" {
    at_site straying
}

clearing() {
    dead_mount daemon bin
    refuses "another user has a mount there" as bin sixfs mount -o ro disk.img mnt
    as daemon mkfs-sixfs -qF disk.img
    as daemon sixfs run --shared disk.img mnt -- touch mnt/f
    is_unmounted
    dead_mount daemon daemon
    sixfs run --shared disk.img mnt -- test -e mnt/f
    is_unmounted

    # A mount that is closed to us, and whose socket we cannot see, is not dead for that.
    as daemon sixfs mount -o ro disk.img mnt
    unshare --net sixfs run -o ro disk.img mnt -- true
    cp -p disk.img newer && mv newer disk.img
    refuses "another user has a mount there" unshare --net sixfs mount -o ro disk.img mnt
    as daemon sixfs umount mnt

    # Nor is a dead one alive because its image has another reader.
    mkdir other
    sixfs mount -o ro disk.img other
    dead_mount daemon bin ro
    as daemon sixfs mount -o ro disk.img mnt
    as daemon sixfs umount mnt
    sixfs umount other
    is_unmounted

    mkdir -p above/mnt
    sixfs mount -o ro disk.img above/mnt
    mount -t tmpfs none above
    mkdir above/mnt
    refuses "not a sixfs mount" sixfs stats above/mnt
    sixfs run --shared -o ro disk.img above/mnt -- test -e above/mnt/f
    umount above
    sixfs umount above/mnt
}

@test "dead mounts of any group are cleared, and a covered one is not there" {
    at_site clearing
}

helping() {
    as daemon env PATH="$PWD/bin" sixfs run --shared disk.img mnt -- /bin/true
    is_unmounted
    printf '#!/bin/sh\necho "$1" >>%s/calls; exec fusermount3 "$@"\n' "$PWD" >helper
    chmod +x helper
    FUSERMOUNT_PATH=./helper as daemon sixfs run --shared disk.img mnt -- true
    same "$(xargs <calls)" "-o -u"
    as daemon env --ignore-signal=CHLD sixfs mount disk.img mnt
    as daemon env --ignore-signal=CHLD sixfs umount mnt

    mkdir theirs
    refuses "without --shared" as daemon sixfs run --shared disk.img theirs -- true
    refuses "without --shared" as daemon sixfs run --shared disk.img absent -- true
    mkdir odd
    mount -t mqueue none odd
    chown daemon odd
    refuses "on another filesystem" as daemon sixfs run --shared disk.img odd -- true
}

@test "one helper mounts and unmounts, and its refusals name the cure" {
    at_site helping
}

stepping() {
    step() { SLURM_JOB_ID=1 SLURM_STEP_ID=$1 as daemon sixfs run --shared "${@:2}"; }
    step 0 -o ro disk.img mnt -- sh -c 'touch first; until [ -e second ]; do sleep 0.02; done' &
    first=$!
    eventually test -e first
    refuses "another job or step" step 1 disk.img mnt -- true
    refuses "another job or step" step 1 -o scratch disk.img mnt -- true
    daemon=$(pgrep -nx sixfs)
    step 1 -o ro disk.img mnt -- sh -c 'touch second; until [ -e go ]; do sleep 0.02; done; cat mnt/f >seen' &
    wait $first
    eventually test ! -e "/proc/$daemon"
    touch go
    wait $!
    same "$(<seen)" kept
    is_unmounted
}

@test "a mount is shared only within a scheduler's step, and another step's reader gets its own" {
    mkdir tree && echo kept >tree/f
    at_site stepping
}

editing() {
    cat >edits <<'EOF'
sed -i s/a/b/ sed theirs
sed -i.bak s/a/b/ backup
mkdir away && mv aside away && (umask 077 && echo b >aside) && chmod 640 aside
sed -i s/a/b/ old && mv old replaced
(umask 077 && echo b >new) && chmod 640 new && mv new listed
EOF
    setpriv --reuid daemon --regid daemon --groups 50,51 sixfs run disk.img mnt -- sh -ec 'cd mnt; . ../edits'
    sixfs mount -o ro disk.img mnt
    for file in sed backup backup.bak aside; do
        same "$(stat -c %u:%g:%a mnt/$file) $(getfacl -cn mnt/$file | xargs)" \
            "1:50:640 user::rw- user:77:r-- group::r-- mask::r-- other::---"
    done
    same "$(cat mnt/{sed,backup,aside,theirs} | xargs) $(stat -c %u:%g:%a mnt/{theirs,replaced} | xargs)" \
        "b b b b 1:50:660 1:51:640"
    same "$(stat -c %g mnt/listed) $(getfacl -cn mnt/listed | xargs)" "50 user::rw- user:77:r-- group::--- mask::r-- other::---"
    sixfs umount mnt
}

@test "an edit in a private run keeps the group and the ACL, and a file that is only moved keeps its own" {
    mkdir tree
    for file in sed backup aside theirs old replaced listed; do
        echo a | install -m 640 -o daemon -g 50 /dev/stdin tree/$file
    done
    setfacl -m u:77:r tree/{sed,backup,aside,replaced}
    setfacl -m u:77:r,g::- tree/listed
    chown 77 tree/theirs && chmod 660 tree/theirs && chgrp 51 tree/old
    at_site editing
}

duplicating() {
    cat >copies <<'EOF'
touch before && chmod 640 before
cp -a secret copy && cp -a closed closed-copy && cp -a open open-copy
rsync -a secret synced
install -m 600 /dev/null swap && chmod "$(stat -c %a secret)" swap
(umask 027 && touch made)
touch other && chmod 660 other
sed -i s/a/b/ own && chmod 640 own
cp -a secret project
! cp -a secret target-1 || exit
! rsync -a --inplace secret target-2 || exit
rsync -a secret target-3
! chmod 640 target-1 || exit
cp -a secret mine && chgrp daemon mine
(umask 077 && mkdir lab/dir && touch lab/dir/file) && chmod 750 lab/dir && chmod 640 lab/dir/file
rsync -a closed/ tree-1 && mkdir tree-2 && cp -a closed/. tree-2
! rsync -a closed/ tree-3 || exit
mkdir untarred && tar -c secret | tar -xpC untarred
mv saved saved~ && (umask 077 && echo b >saved) && chmod 640 saved
mv old moved && mv moved old
touch -d @1000 old && chmod 640 old && chmod o= tightened
touch shared && chmod 664 shared
cp -p secret listed || true
setfacl -m u:daemon:r target-1
stat writable && ! cp -a writable old || exit
sed -i s/a/b/ edited && chmod 600 edited && cp -a secret edited
umask 077
touch tmp && mv tmp renamed && mkfifo fifo && chmod 640 renamed fifo
EOF
    setpriv --reuid daemon --regid daemon --groups 50 sixfs run disk.img mnt -- sh -ec 'cd mnt; . ../copies' 2>said
    grep "mode 640 is refused.*--shared" said
    sixfs mount -o ro disk.img mnt
    same "$(stat -c %g:%a mnt/{copy,synced,swap,closed-copy} | xargs)" "65534:640 65534:640 65534:640 65534:750"
    same "$(stat -c %g:%a mnt/{target-?,untarred/secret} | xargs)" "1:640 1:600 65534:640 65534:640"
    same "$(stat -c %g:%a mnt/tree-? | xargs)" "65534:750 65534:750 1:700"
    same "$(getfacl -cn mnt/{listed,target-1} | grep group:: | xargs)" "group::--- group::---"
    same "$(stat -c %g:%a mnt/{edited,renamed,fifo} | xargs)" "65534:640 65534:640 65534:640"
    same "$(stat -c %g:%a mnt/{saved,tightened} | xargs)" "1:640 1:640"
    same "$(stat -c %g:%a mnt/{mine,lab/dir,lab/dir/file,old,shared} | xargs)" "1:640 1:2750 1:640 1:640 1:664"
    same "$(stat -c %g:%a mnt/{before,made,other,own,open-copy,project/secret} | xargs)" "1:640 1:640 1:660 1:640 1:664 50:640"
    sixfs umount mnt
}

@test "a copy in a private run gives the primary group no rights that were another group's" {
    install -d -m 750 -o daemon -g 50 tree/closed
    install -d -m 2775 -o daemon -g 50 tree/project
    echo a | install -m 640 -o daemon -g 50 /dev/stdin tree/secret
    echo a | install -m 664 -o daemon -g 50 /dev/stdin tree/open
    for file in own old saved edited; do
        echo a | install -m 640 -o daemon -g daemon /dev/stdin tree/$file
    done
    install -m 644 -o daemon -g daemon /dev/null tree/tightened
    install -d -m 2770 -o daemon -g daemon tree/lab
    install -d -m 700 -o daemon -g daemon tree/tree-3
    touch -d @1000 tree/{closed,tree-3}
    for file in listed target-{1,2,3}; do
        install -m 600 -o daemon -g daemon /dev/null "tree/$file"
    done
    setfacl -m u:77:r tree/listed
    install -m 660 -o daemon -g 50 /dev/null tree/writable
    at_site duplicating
}

@test "overlayfs takes a mount as its upper layer only if set-id bits will survive, and copies trusted attributes" {
    mkdir tree lower merged
    install -m 4755 /bin/true tree/su
    setfattr -n trusted.x -v 1 tree/su
    mkfs-sixfs -q -d tree lower.img
    sixfs mount -o ro lower.img lower
    fresh 16M log=log
    mkdir mnt/{upper,work}
    overlay=(mount -t overlay -o "lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work" none merged)
    run ! "${overlay[@]}"
    grep -e "-o overlay" log
    in_c 'check(creat("mnt/f", 0644)); check(renameat2(AT_FDCWD, "mnt/f", AT_FDCWD, "mnt/g", RENAME_WHITEOUT))'
    remount overlay
    "${overlay[@]}"
    setpriv --bounding-set -sys_admin touch merged/su
    same "$(stat -c %a mnt/upper/su) $(getfattr --only-values -n trusted.x mnt/upper/su)" "4755 1"
    umount merged
}

@test "a time that is set after a mapped write stays, and a mapped write after that changes it" {
    fresh 16M
    compile 'static char page[4096]; int fd = open(argv[1], O_RDWR | O_CREAT, 0644);
        check(argc > 2 ? write(fd, page, sizeof page) : ftruncate(fd, sizeof page));
        char *mapped = mmap(0, sizeof page, PROT_WRITE, MAP_SHARED, fd, 0); mapped[0] = 1;
        check(futimens(fd, (struct timespec[]) {{1000}, {1000}}));
        if (argc > 3) mapped[1] = 1'
    ./program mnt/faulted
    ./program mnt/written write
    ./program mnt/later write again
    # The kernel has this one's page and attributes already, so no request shows that it is mapped.
    in_c 'char page[4096] = {2}; check(write(creat("mnt/unseen", 0644), page, sizeof page));
        int fd = open("mnt/unseen", O_RDWR); *(char *) mmap(0, 1, PROT_WRITE, MAP_SHARED, fd, 0) = 1;
        check(futimens(fd, (struct timespec[]) {{1000}, {1000}}))'
    remount
    same "$(stat -c %Y mnt/{faulted,written,unseen} | xargs)" "1000 1000 1000"
    same "$(head -qc 1 mnt/{written,unseen} | od -An -tu1 | xargs)" "1 1"
    (($(stat -c %Y mnt/later) > 1000))
}

crowding() {
    # The limit counts all of a user's processes on this machine, and user 4322 has no others.
    chown 4322 disk.img
    for threads in 16 200 "$(ulimit -Hu)"; do
        setpriv --reuid 4322 --regid 4322 --clear-groups prlimit --nproc="$threads:" sixfs run -o fakeroot disk.img mnt -- \
            bash -c 'ulimit -u hard; seq -f "mnt/$0-%g" 60 | xargs -P 60 -n 1 ./program' "$threads"
    done
    same "$(sixfs run disk.img mnt -- sh -c 'stat -c %Y mnt/*' | uniq -c | xargs)" "180 20"
}

@test "more programs than the daemon has threads set the times of mapped files at once" {
    compile 'int fd = open(argv[1], O_RDWR | O_CREAT, 0644); check(ftruncate(fd, 1));
        char *mapped = mmap(0, 1, PROT_WRITE, MAP_SHARED, fd, 0);
        for (int round = 1; round <= 20; round++) {
            *mapped = round; check(futimens(fd, (struct timespec[]) {{round}, {round}}));
        }'
    at_site crowding
}

@test "mount returns though a client comes and goes while its threads start" {
    mkfs-sixfs -q disk.img 16M
    spawn strace -fo /dev/null -e trace=clone3 -e inject=clone3:delay_enter=50ms sh -c 'sixfs mount disk.img mnt; touch returned'
    eventually sixfs stats mnt
    timeout 0.3 sixfs trace mnt >/dev/null || true
    eventually test -e returned
}

@test "stats and umount reach a mount that a container runtime has made" {
    mkfs-sixfs -q disk.img 16M
    exec {fuse}<>/dev/fuse
    mount -i -t fuse -o "fd=$fuse,rootmode=40000,user_id=0,group_id=0" fuse mnt
    spawn sixfs mount -f disk.img "/dev/fd/$fuse"
    exec {fuse}>&-
    echo kept >mnt/f
    (($(counter hits) > 0))
    sixfs umount mnt
    same "$(sixfs cat disk.img f) $(sixfs info --json disk.img | jq .clean)" "kept true"
}

@test "a refusal names the process that has an image on Btrfs" {
    truncate -s 200M host.bad
    mkfs.btrfs -q host.bad
    mkdir host
    mount -o loop host.bad host
    mkfs-sixfs -q host/disk 16M
    sixfs mount host/disk mnt
    refuses "in use by process" sixfs ls host/disk
}

@test "a packed image on a loop device with large sectors is refused by name" {
    mkdir tree && echo kept >tree/f
    sixfs pack -q tree p.img
    loop=$(losetup -f --show -b 65536 p.img) || skip "this kernel has no large sectors"
    refuses "a sector of 65536 bytes" sixfs cat "$loop" f
}

@test "a walk over many files fits in the memory that the manual asks for" {
    mkdir tree
    (cd tree && seq 10000 | xargs touch)
    tar -cf many.tar -C tree .
    mkfs-sixfs -q disk.img
    for n in {1..50}; do sixfs import -q disk.img many.tar "$n"; done
    same "$(prlimit --as=$(((64 << 20) + 85000000)) sixfs run disk.img mnt -- sh -c 'find mnt -type f -size -1 | wc -l')" 500000
}

@test "run says what a command lacks, and reports no loss where nothing could be written" {
    mkdir tree
    printf '#!/built/elsewhere/python -E\n' | install /dev/stdin tree/pip
    sixfs pack -q tree p.img
    run -127 sixfs run p.img mnt -- mnt/pip
    [[ $output == *"its interpreter /built/elsewhere/python is missing"* ]]
    run -125 sixfs run p.img mnt -- sh -c 'pkill -KILL -x sixfs -P "$(ps -o ppid= $PPID | xargs)"'
    [[ $output == *daemon* && $output != *"on disk"* ]]
}

borrowing() {
    mkdir -p opt/{theirs,shared} closed
    chmod 777 opt/shared && chmod 700 closed
    echo file >opt/file && ln -s file opt/link
    mount -t tmpfs none opt/theirs && echo mounted >opt/theirs/f
    look='cat new/env/f file link theirs/f; touch shared/made; ! touch beside 2>/dev/null'
    same "$(cd opt && as daemon sixfs run ../disk.img new/env -- sh -ec "$look" | xargs)" "kept file file mounted"
    same "$(echo opt/* opt/shared/*)" "opt/file opt/link opt/shared opt/theirs opt/shared/made"
    for dir in /no-such-home/builder/env closed/env closed; do
        same "$(as daemon sixfs run disk.img $dir -- unshare -r cat $dir/f opt/file | xargs)" "kept file"
    done
    [[ ! -e /no-such-home ]]
    chmod 711 opt
    refuses "without hiding what is in" as daemon sixfs run disk.img opt/env -- true

    # Where the user may write, the directory lasts until the last of its runs has ended.
    as daemon sixfs run -o ro disk.img own/env -- sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done; cat own/env/f >seen' &
    eventually test -e ready
    as daemon sixfs run -o ro disk.img own/env -- cp own/env/f copy
    refuses "will remove it" as daemon sixfs run --shared -o ro disk.img own/env -- true
    refuses "another user's run" as bin sixfs run -o ro disk.img own/env -- true
    touch go
    wait $!
    refuses "not a sixfs image" as daemon sixfs run copy own/env -- true
    same "$(cat seen copy | xargs)" "kept kept"
    [[ ! -e own ]]
}

@test "a private run makes its mount point anywhere, and leaves nothing on the host" {
    mkdir tree && echo kept >tree/f
    at_site borrowing
}

@test "umount returns though a daemon that is first in its PID namespace cannot finish its exit" {
    mkfs-sixfs -q disk.img 16M
    spawn unshare --pid --kill-child sixfs mount -f disk.img mnt
    eventually sixfs stats mnt
    spawn nsenter --target "$(pgrep -P "$spawned")" --pid sleep 600
    eventually pgrep -P "$spawned"
    # It cannot reap its child now.
    kill -STOP "$spawned"
    run timeout 60 sixfs umount mnt
    kill -CONT "$spawned"
    same "$status $output" "0 "
}
