#!/usr/bin/env bats
# Encrypted images, with cryptsetup as the judge of their format. They are called *.bad, since fsck needs their key.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

QUICK=(--pbkdf pbkdf2 --pbkdf-force-iterations 1000)

luks() {
    cryptsetup -q --disable-locks --key-file key "$@"
}

# locked [OPTION...]: makes e.bad, whose passphrase is in ./key and is quick to try.
locked() {
    printf 'a key\n\0\xff' >key
    mkdir tree && yes PLAINTEXT | head -c 1M >tree/PLAINNAME
    mkfs-sixfs -q --encrypt --key-file key -d tree e.bad "$@"
    luks luksConvertKey "${QUICK[@]}" e.bad
}

is_opaque() {
    same "$(cat "$@" | grep -ac PLAIN)" 0
}

# at_terminal INPUT COMMAND: types a line at each prompt. Ctrl-C works even if the tests run in the background.
at_terminal() {
    local line n=0
    : >typescript
    while LC_ALL=C read -r line; do
        ((++n))
        until (($(grep -aoE 'hrase.*: |again: ' typescript | wc -l) >= n)); do sleep 0.05; done
        sleep 0.2 && echo "$line"
    done <<<"$1" | env --default-signal=INT script -qefc "$2" typescript
}

@test "cryptsetup decrypts what we have written, grown and trimmed" {
    locked --grow
    sixfs run -o key_file=key e.bad mnt -- sh -ec 'yes PLAINTEXT | head -c 60M >mnt/a; fallocate -l 1M mnt/zeros; cp mnt/a mnt/b; rm mnt/a'
    sixfs trim --key-file key e.bad
    (($(du -m e.bad | cut -f1) < 70))
    is_opaque e.bad
    luks reencrypt --decrypt --force-offline-reencrypt --header header e.bad
    sixfs fsck -n --data e.bad
    sixfs run e.bad mnt -- sh -ec 'cmp mnt/PLAINNAME tree/PLAINNAME; cmp -n 1M mnt/zeros /dev/zero; echo more >mnt/new'
    sixfs fsck -n --data e.bad
}

@test "we open what cryptsetup has encrypted, by either header, and name what we do not support" {
    echo key >key && echo kept >file
    for how in "--sector-size 512 --hash sha512 ${QUICK[*]}" "--sector-size 4096 --pbkdf argon2i --pbkdf-memory 1024 --pbkdf-force-iterations 4"; do
        rm -f e.bad && mkfs-sixfs -q e.bad 4M && sixfs import -q e.bad file && truncate -s +8M e.bad
        # shellcheck disable=SC2086 # several words
        luks reencrypt --encrypt --force-offline-reencrypt --reduce-device-size 8M $how e.bad
        dd if=/dev/zero of=e.bad bs=4k count=1 conv=notrunc status=none
        refuses "an encrypted image" mkfs-sixfs e.bad
        sixfs run -o key_file=key e.bad mnt -- cp mnt/file mnt/copy
        same "$(sixfs cat --key-file key e.bad copy 2>warning)" kept
        grep "one copy" warning
        printf x | dd of=e.bad bs=1 seek=21000 conv=notrunc status=none
        refuses "add --encrypt or --decrypt" mkfs-sixfs -F e.bad
        refuses "add --encrypt or --decrypt" sixfs pack -F . e.bad
        # Without either magic it is no image to anyone, and is kept like any other data.
        wipefs -aq e.bad
        refuses "not blank" mkfs-sixfs e.bad
    done
    for case in "LUKS1:--type luks1" "aes-cbc-essiv:--cipher aes-cbc-essiv:sha256" "256 bits:--key-size 256" "sha1:--hash sha1"; do
        truncate -s 20M other.bad
        # shellcheck disable=SC2086 # several words
        luks luksFormat "${QUICK[@]}" ${case#*:} other.bad
        refuses "${case%%:*}" sixfs ls --key-file key other.bad
        refuses "add --encrypt or --decrypt" mkfs-sixfs -F other.bad
    done
}

@test "a wrong or missing key changes nothing, and a key for a plain image is refused" {
    locked && cp e.bad before && head -1 key >wrong
    refuses "key file is wrong" sixfs fsck -y --key-file wrong e.bad
    refuses key_file= setsid sixfs mount e.bad mnt
    refuses --key-file setsid sixfs ls e.bad
    refuses "add --encrypt or --decrypt" mkfs-sixfs -F e.bad
    refuses empty mkfs-sixfs -F --encrypt --key-file /dev/null e.bad
    refuses "both be standard input" sixfs import --file --key-file - e.bad /dev/stdin new <key
    refuses "both be standard input" sixfs passwd --key-file - --new-key-file - e.bad <key
    cmp e.bad before
    cryptsetup -q --disable-locks erase e.bad
    refuses erased sixfs ls --key-file key e.bad
    cryptsetup -q --disable-locks token add --key-description $'caf\xe9' e.bad
    refuses UTF-8 sixfs ls --key-file key e.bad
    refuses "add --encrypt" mkfs-sixfs --key-file key disk.img
    mkfs-sixfs -q disk.img
    refuses "not encrypted" sixfs run -o key_file=key disk.img mnt -- true
    refuses "not encrypted" sixfs import --key-file key disk.img tree
    refuses "deriving its key takes 256 MiB" prlimit --as=200000000 mkfs-sixfs --encrypt --key-file key new.bad
}

@test "a passphrase is typed twice, is changed without cryptsetup, and means the same to that" {
    refuses differ at_terminal $'one\ntwo' "mkfs-sixfs --encrypt e.bad"
    at_terminal $'first\nfirst' "mkfs-sixfs --encrypt e.bad"
    at_terminal first "sixfs run e.bad mnt -- touch mnt/file"
    at_terminal $'first\nsecond\t\xe9\nsecond\t\xe9' "sixfs passwd e.bad"
    run -1 grep -aE 'first|second' typescript
    printf first >key
    run ! luks open --test-passphrase e.bad
    printf 'second\t\xe9' >key
    luks open --test-passphrase e.bad
    same "$(sixfs ls --key-file - e.bad <key)" file
}

@test "a prompt that is interrupted gives the echo back, and takes no more than cryptsetup's does" {
    at_terminal $'half\003' "trap : INT; mkfs-sixfs --encrypt e.bad; echo status \$?; stty -a"
    grep "status 130" typescript
    grep -F " echo " typescript
    refuses "512 bytes" at_terminal "$(printf %0513d 0)" "mkfs-sixfs --encrypt e.bad"
    test ! -e e.bad
}

@test "a size that is advised includes the header" {
    echo key >key && mkdir tree && random_file tree/file 3M
    refuses "fit in 4096K: it needs 6M" mkfs-sixfs --encrypt --key-file key -d tree e.bad 4M
    mkfs-sixfs -q --encrypt --key-file key -d tree e.bad 6M
    luks luksConvertKey "${QUICK[@]}" e.bad
    refuses "with sixfs resize" sixfs import --key-file key e.bad tree again
    sixfs resize --key-file key e.bad "$(grep -oE '[0-9]+M' <<<"$said")"
    sixfs import -q --key-file key e.bad tree again
}

@test "a passphrase can be changed on a host that has room for little more than a keyslot" {
    echo key >key && echo new >new
    mkfs-sixfs -q --encrypt --key-file key e.bad 4M
    small_host 8M && cp --sparse=always e.bad host
    run ! cp /dev/zero host/filler
    truncate -s -512K host/filler
    sixfs passwd --key-file key --new-key-file new host/e.bad
    sixfs fsck -n --key-file new host/e.bad
}

@test "copies stay encrypted unless the user says otherwise" {
    locked --grow
    sixfs pack -q --key-file key e.bad p.bad
    tar -cz -C tree . | sixfs pack -q --encrypt --key-file key - q.bad
    sixfs unpack -q --key-file key q.bad u.bad
    for image in p.bad q.bad u.bad; do luks luksConvertKey "${QUICK[@]}" $image; done
    (($(stat -c %s p.bad) < 2200000))
    sixfs run -o key_file=key p.bad mnt -- sixfs run -o key_file=key p.bad mnt -- diff -r tree mnt
    sixfs fsck -n --data --key-file key q.bad
    same "$(sixfs info --json --key-file key u.bad | jq .encrypted)" true
    refuses "add --encrypt or --decrypt" sixfs pack -F tree p.bad
    sixfs unpack -q --decrypt --key-file key p.bad disk.img
    refuses "--decrypt accepts" sixfs import --key-file key disk.img e.bad
    sixfs import -q --decrypt --key-file key disk.img e.bad copy
    sixfs import -q --key-file key e.bad disk.img again
    sixfs cat --key-file key e.bad again/copy/PLAINNAME | cmp - tree/PLAINNAME
}

# temporaries PROCESS DIR: the files without a name that it has there.
temporaries() {
    find "/proc/$1/fd" -lname "$PWD/$2/*"
}

has_spooled() {
    [[ $(temporaries "$1" tmp) ]] && (($(stat -Lc %s "$(temporaries "$1" tmp)") > 1000000))
}

@test "scratch files and spools hold nothing plain" {
    locked --grow && mkdir tmp && mkfifo pipe
    spawn sixfs mount -f -o key_file=key,scratch=tmp,cache=1M e.bad mnt
    eventually mountpoint -q mnt
    yes PLAINTEXT | head -c 20M | tee big >mnt/big && sync mnt/big
    dd if=mnt/big iflag=direct bs=1M status=none | cmp - big
    is_opaque "$(temporaries "$spawned" tmp)"
    sixfs umount mnt
    TMPDIR=$PWD/tmp spawn sixfs import -q --key-file key --file e.bad pipe big
    { cat big && eventually has_spooled "$spawned" && is_opaque "$(temporaries "$spawned" tmp)" >&2; } >pipe
    wait "$spawned"
    sixfs cat --key-file key e.bad big | cmp - big
}

@test "a killed daemon loses nothing, damage is an error, and resize counts the header" {
    locked 16M
    spawn sixfs mount -f -o key_file=key e.bad mnt
    daemon=$spawned
    eventually mountpoint -q mnt
    sixfs resize e.bad 64M
    random_file big 40M && cp big mnt && echo PLAINTEXT >mnt/last
    crash
    is_opaque e.bad
    same "$(sixfs cat --key-file key e.bad last) $(stat -c %s e.bad)" "PLAINTEXT $((64 << 20))"
    sixfs resize --key-file key e.bad 70M
    sixfs cat --key-file key e.bad big | cmp - big
    flip e.bad $((30 << 20))
    refuses "damaged: /big" sixfs fsck -n --data --key-file key e.bad
}

@test "it works in a partition and on a block device" {
    echo key >key
    truncate -s 40M disk.bad && printf '%s\n' ,16M , | sfdisk -q disk.bad
    mkfs-sixfs -qF --encrypt --key-file key --offset 1M disk.bad
    refuses "partition has only" sixfs resize --key-file key --offset 1M disk.bad 17M
    refuses "No space" sixfs run -o key_file=key,offset=1M disk.bad mnt -- dd if=/dev/urandom of=mnt/file bs=1M
    cmp -i 17M:0 -n 23M disk.bad /dev/zero
    device=$(losetup -f --show -o 1M --sizelimit 16M disk.bad)
    sixfs run -o key_file=key "$device" mnt -- mv mnt/file mnt/moved
    sixfs fsck -n --data --key-file key "$device"
}

@test "a reader at an offset gets errors once another version is copied over its image" {
    echo key >key && echo one >file && truncate -s 20M read.bad
    mkfs-sixfs -q --encrypt --key-file key --offset 1M read.bad 16M
    sixfs import -q --key-file key --offset 1M read.bad file
    cp read.bad newer.bad
    sixfs run -o key_file=key,offset=1M newer.bad mnt -- sh -c 'echo two | dd of=mnt/file conv=notrunc'
    refuses "Input/output error" sixfs run -o ro,key_file=key,offset=1M read.bad mnt -- sh -c 'cp newer.bad read.bad; cat mnt/file'
}

@test "what a target held is discarded, and a target that cannot do so is refused untouched" {
    echo key >key
    yes PLAINTEXT | head -c 16M | tee plain.bad disk.bad >file.bad
    mkfs-sixfs -qF --encrypt --key-file key file.bad
    device=$(losetup -f --show disk.bad)
    refuses "goes on past this size" mkfs-sixfs -qF --encrypt --key-file key "$device" 8M
    cmp plain.bad disk.bad
    mkfs-sixfs -qF --encrypt --key-file key "$device"
    cp plain.bad within.bad && printf '%s\n' ,8M , | sfdisk -q within.bad
    refuses "goes on past this size" mkfs-sixfs -qF --encrypt --key-file key --offset 1M within.bad 4M
    mkfs-sixfs -qF --encrypt --key-file key --offset 1M within.bad
    cmp -i 9M within.bad plain.bad
    same "$(tail -c +$((1 << 20 | 1)) within.bad | head -c 8M | grep -c PLAINTEXT)" 0
    run -1 grep -l PLAINTEXT file.bad disk.bad

    mkdir host && mount -t ramfs none host
    cp plain.bad host/old
    refuses "add -K" mkfs-sixfs -qF --encrypt --key-file key host/old 32M
    device=$(losetup -f --show host/old)
    run mkfs-sixfs -qF --encrypt --key-file key "$device"
    losetup -d "$device"
    [[ $status != 0 && $output == *"add -K"* ]]
    cmp plain.bad host/old
    mkfs-sixfs -qFK --encrypt --key-file key host/old
    mkfs-sixfs -q --encrypt --key-file key host/new 16M
    sixfs fsck -n --key-file key host/old
}

keys_stay_inside() {
    chown daemon . e.bad mnt
    for how in "" --shared; do
        # shellcheck disable=SC2086 # it may be empty
        as daemon sixfs run $how -o key_file=/dev/fd/5 e.bad mnt -- sh -ec '
            cmp mnt/PLAINNAME tree/PLAINNAME
            test ! -e /dev/fd/5
            for id in $(pgrep -x "sixfs|keeper"); do if cat /proc/$id/environ; then exit 1; fi; done
            cat /proc/$$/environ >/dev/null' 5<key
    done
}

@test "for an ordinary user, the command gets no key, and no process that has held one can be dumped" {
    locked
    isolated keys_stay_inside
}
