#!/usr/bin/env bats
# Ordinary users, in a namespace where /dev/fuse is open to them.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

whole_life() {
    mkdir -p "home, sweet/mnt" && chown -R nobody "home, sweet" && cd "home, sweet" || return
    as nobody mkfs-sixfs -q disk.img 64M
    as nobody sixfs mount disk.img mnt
    same "$(as nobody stat -c %U mnt) $(findmnt -ln -o FSTYPE,SOURCE -M "$PWD/mnt" | tr -s ' ')" "nobody fuse.sixfs $PWD/disk.img"
    as nobody sh -ec 'cp -r /usr/include/linux mnt/; umask 222; echo fixed >mnt/readonly; cp mnt/readonly mnt/copy'
    refuses "Permission denied" as nobody sh -c 'echo more >>mnt/readonly'
    refuses "Permission denied" as daemon ls mnt
    as nobody sixfs stats mnt
    sixfs stats mnt
    refuses "only the mount's owner and root" as daemon sixfs stats mnt
    refuses "only the mount's owner and root" as daemon sixfs trace mnt
    as nobody sixfs umount mnt

    chown root disk.img
    chmod 444 disk.img
    refuses "try -o ro" as nobody sixfs mount disk.img mnt
    as nobody sixfs mount -o ro disk.img mnt
    as nobody diff -r /usr/include/linux mnt/linux
    same "$(as nobody cat mnt/copy)" fixed
    as nobody fusermount3 -u mnt
    as nobody sixfs fsck -n disk.img
}

@test "a user makes, mounts, fills, inspects and unmounts an image, and others stay out" {
    isolated whole_life
}

borrowed_image() {
    mkdir -m 700 tree
    echo private >tree/file
    chmod 600 tree/file
    mkfs-sixfs -q -d tree disk.img 8M
    chown nobody disk.img mnt
    as nobody sixfs mount disk.img mnt
    refuses "Permission denied" as nobody cat mnt/file
    as nobody sixfs umount mnt
    as nobody sixfs mount -o "uid=$(id -u nobody),gid=$(id -g nobody)" disk.img mnt
    as nobody sh -ec 'echo more >>mnt/file; touch mnt/new; chmod 640 mnt/file'
    same "$(as nobody stat -c %U:%G mnt mnt/file mnt/new | uniq)" nobody:nogroup
    as nobody sixfs umount mnt
    sixfs ls -l disk.img file | grep -E '^-rw-r----- +1 +0 +0 +13 '
}

@test "uid and gid show someone else's image as one's own" {
    isolated borrowed_image
}

shared_mount() {
    mkfs-sixfs -q disk.img 8M
    chown nobody disk.img mnt
    : >fuse.conf
    mount --bind fuse.conf /etc/fuse.conf
    refuses "user_allow_other" as nobody sixfs mount -o allow_other disk.img mnt
    echo user_allow_other >fuse.conf
    as nobody sixfs mount -o allow_other disk.img mnt
    echo open >mnt/open
    install -m 600 mnt/open mnt/closed
    same "$(as daemon cat mnt/open)" open
    refuses "Permission denied" as daemon cat mnt/closed
    setfacl -m u:daemon:r mnt/closed
    same "$(as daemon cat mnt/closed)" open
    refuses "only the mount's owner and root" as daemon sixfs stats mnt
    as nobody sixfs umount mnt
}

@test "allow_other lets others in, bound by modes and ACLs, but not to the control channel" {
    isolated shared_mount
}

@test "set-id bits and device nodes have no effect unless asked for" {
    fresh 64M allow_other
    install -m 4755 "$(command -v id)" mnt/id
    mknod -m 666 mnt/zero c 1 5
    same "$(as nobody mnt/id -un)" nobody
    refuses "Permission denied" head -c 1 mnt/zero
    remount allow_other,suid,dev
    same "$(as nobody mnt/id -un) $(head -c 3 mnt/zero | wc -c)" "root 3"
}
