#!/usr/bin/env bats
# What the kernel makes of our answers: mapped pages, its caches, and privileges.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "mapped pages that do not fit fail msync, and the unmount" {
    fresh 16M
    fallocate -l $(($(stat -f -c '%a * %S' mnt) - 200000)) mnt/filler
    refuses "No space left" in_c 'int fd = open("mnt/db", O_RDWR | O_CREAT, 0644); check(ftruncate(fd, 1 << 19));
        char *m = mmap(0, 1 << 19, PROT_WRITE, MAP_SHARED, fd, 0); memset(m, 1, 1 << 19); check(msync(m, 1 << 19, MS_SYNC))'
    refuses "pages of a mapped file were lost: No space left" sixfs umount mnt
}

@test "copy_file_range into an O_SYNC file survives a kill" {
    mkfs-sixfs -q disk.img 64M
    foreground
    echo hello >mnt/from
    in_c 'check(copy_file_range(open("mnt/from", 0), 0, open("mnt/to", O_WRONLY | O_CREAT | O_SYNC, 0644), 0, 6, 0));
        kill('"$daemon"', SIGKILL)'
    wait "$daemon" || umount -l mnt
    same "$(sixfs cat disk.img to)" hello
}

@test "dirty mapped pages are data to lseek, and the holes between them stay holes" {
    for options in "" direct_io; do
        fresh 64M "$options"
        found=$(in_c 'int fd = open("mnt/db", O_RDWR | O_CREAT, 0644); check(ftruncate(fd, 1 << 24));
            char *m = mmap(0, 1 << 24, PROT_WRITE, MAP_SHARED, fd, 0); m[0] = m[4096] = m[1 << 20] = 1;
            printf("%ld ", lseek(fd, 0, SEEK_HOLE)); printf("%ld ", lseek(fd, 8192, SEEK_DATA));
            m[1 << 22] = 1; printf("%ld ", lseek(fd, 1 << 21, SEEK_DATA)); printf("%ld", lseek(fd, 1 << 23, SEEK_DATA))')
        same "$found" "8192 1048576 4194304 -1"
        sixfs umount mnt
    done
}

@test "a listing that starts after a change shows it, whatever was half read before" {
    fresh
    touch mnt/old{1000..3999}
    in_c 'chdir("mnt"); DIR *early = opendir("."); for (int n = 0; n < 2500; n++) readdir(early);
        check(system("rm old25?? && seq -f new%g 100 | xargs touch"));
        DIR *slow = opendir("."); puts(readdir(slow)->d_name); check(system("ls -f >../other"));
        for (struct dirent *entry; (entry = readdir(slow));) puts(entry->d_name)' >slow
    same "$(grep -c ^new slow) $(grep -c ^old slow)" "100 2900"
    diff <(sort slow) <(sort other)
}

@test "a directory that has moved lists its new parent" {
    fresh
    mkdir -p mnt/{a/d,b}
    compile 'DIR *d = opendir(argv[1]); for (struct dirent *e; (e = readdir(d));) if (!strcmp(e->d_name, "..")) printf("%lu", e->d_ino)'
    same "$(./program mnt/a/d)" "$(stat -c %i mnt/a)"
    mv mnt/a/d mnt/b
    same "$(./program mnt/b/d)" "$(stat -c %i mnt/b)"
}

@test "chown(-1, -1) costs set-id bits and capabilities only for those whom the host lets" {
    fresh 64M allow_other,suid
    mkdir host
    compile 'check(chown(argv[1], -1, -1))'
    outcome() {
        install -o nobody -g daemon -m "$3" /dev/null "$1/f"
        setcap cap_net_raw+p "$1/f"
        as "$2" ./program "$1/f" 2>&1
        echo "$2 $3: $(stat -c %a "$1/f") $(getcap "$1/f" | wc -l)"
    }
    for user in root nobody daemon bin; do
        for mode in 6755 4777 2666 755; do
            same "$(outcome mnt $user $mode)" "$(outcome host $user $mode)"
        done
    done
}

@test "a rewritten program no longer runs set-uid, even with direct_io" {
    for options in "" direct_io; do
        fresh 64M "allow_other,suid,$options"
        install -o daemon -g nogroup -m 4775 /usr/bin/true mnt/p
        mnt/p
        as nobody dd if=/usr/bin/id of=mnt/p conv=notrunc status=none
        same "$(as nobody env mnt/p -un)" nobody
        sixfs umount mnt
    done
}

@test "writing back a mapped page costs no capability, and only a trusted caller sees trusted names" {
    fresh 64M allow_other
    random_file mnt/f 4096
    in_c 'char *m = mmap(0, 4096, PROT_WRITE, MAP_SHARED, open("mnt/f", O_RDWR), 0); *m = 1;
        check(system("setcap cap_net_raw+p mnt/f")); *m = 2; check(msync(m, 4096, MS_SYNC))'
    setfattr -n trusted.t -v 1 mnt/f
    same "$(getfattr -m - mnt/f | tail -n +2 | xargs)" "security.capability trusted.t"
    same "$(as nobody getfattr -m - mnt/f | tail -n +2 | xargs)" security.capability
}

@test "a kernel that needs open to be answered gets its answers" {
    mkfs-sixfs -q disk.img 8M
    RUST_LOG=debug setarch --uname-2.6 sixfs mount -o log=log disk.img mnt
    echo x >mnt/f
    same "$(cat mnt/f mnt/f | xargs)" "x x"
    sixfs umount mnt
    same "$(grep -c ' OPEN ' log)" 3
}

@test "callers who are refused do not keep the owner off the control socket" {
    fresh
    name=$(grep -o "@sixfs/$(findmnt -rno MAJ:MIN mnt)/.*" /proc/net/unix | head -1)
    compile 'struct sockaddr_un to = {AF_UNIX}; strcpy(to.sun_path + 1, argv[1] + 1);
        for (int n = 0; n < 50000; n++) {
            int fd = socket(AF_UNIX, SOCK_STREAM, 0); check(connect(fd, (void *) &to, 2 + strlen(argv[1]))); close(fd);
        }'
    spawn as nobody ./program "$name"
    for _ in {1..20}; do counter hits; done
    wait "$spawned"
    sixfs umount mnt
}

@test "a program loses its privileges on disk before it is overwritten" {
    mkfs-sixfs -q disk.img 64M
    foreground allow_other
    install -m 777 /dev/null mnt/capable
    install -m 4777 /dev/null mnt/set-uid
    setcap cap_net_raw+p mnt/capable
    for file in capable set-uid; do
        sync mnt
        commits=$(counter commits)
        as nobody dd of=mnt/$file conv=notrunc status=none <<<x
        (($(counter commits) > commits))
    done
}

# as_kernel_with BITS COMMAND...: its daemon is offered only these of FUSE's first 32 features.
as_kernel_with() {
    cc -shared -fPIC -D_GNU_SOURCE -DBITS="$1" -x c -o older.so - <<'C'
#include <sys/syscall.h>
#include <unistd.h>
ssize_t read(int fd, void *to, size_t room) {
    ssize_t len = syscall(SYS_read, fd, to, room);
    unsigned *words = to;
    if (len >= 56 && words[0] == len && words[1] == 26 && words[10] == 7) words[13] &= BITS;
    return len;
}
C
    LD_PRELOAD=$PWD/older.so "${@:2}"
}

@test "the features of Linux 4.9 are enough, and a kernel without ACLs is refused by name" {
    mkfs-sixfs -q disk.img
    make_zoo tree
    as_kernel_with $(((1 << 21) - 1)) sixfs mount -o allow_other,log=log disk.img mnt
    cp -a tree mnt
    same_tree tree mnt/tree
    install -m 6777 /dev/null mnt/program
    as nobody sh -c 'echo >>mnt/program'
    same "$(stat -c '%a %s' mnt/program)" "777 1"
    sixfs umount mnt
    refuses "lacks FUSE_POSIX_ACL" as_kernel_with $(((1 << 20) - 1)) sixfs mount disk.img mnt
    same "$(count_mounts)" 0
}
