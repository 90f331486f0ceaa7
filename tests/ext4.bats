#!/usr/bin/env bats
# The same random system calls on sixfs and on the kernel's ext4 must have the same results.
# For a soak, set EXT4_SEEDS to the number of seeds, and raise TEST_TIMEOUT.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# versus FIRST_SEED [OPTION]
versus() {
    local program=$TARGET/debug/examples/versus-ext4 options=allow_other,suid,dev${2:+,$2} seed
    mkdir ext4
    for ((seed = $1; seed < $1 + ${EXT4_SEEDS:-3}; seed++)); do
        fresh 64M "$options"
        mkfs.ext4 -qF -b 4096 -I 256 ext4.bad 64M
        mount -o loop ext4.bad ext4
        mkdir -m 777 {mnt,ext4}/tree
        "$program" {mnt,ext4}/tree "$seed" 2000

        remount "$options"
        umount ext4
        mount -o loop ext4.bad ext4
        "$program" {mnt,ext4}/tree "$seed" 0

        umount ext4
        sixfs umount mnt
        sixfs fsck -n disk.img
    done
}

@test "random calls by several users do what they do on ext4" {
    versus 1000000
}

@test "random calls do what they do on ext4, with direct_io" {
    versus 2000000 direct_io
}

@test "random calls do what they do on ext4, with a tiny cache" {
    versus 3000000 cache=256K
}
