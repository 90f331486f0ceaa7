# shellcheck shell=bash
# Mounting the systems under test in the current directory, timing, and printing tables.
shopt -s inherit_errexit

NOBODY=(setpriv --reuid nobody --regid nogroup --clear-groups)

# Lets nobody mount, within the mount namespace that bench.sh has made.
open_fuse_to_users() {
    mkdir bin nodes
    cp "$(command -v sixfs)" "$(command -v mkfs-sixfs)" bin
    PATH=$PWD/bin:$PATH
    chmod 755 .
    chown nobody mnt
    mount -t tmpfs -o dev none nodes
    mknod -m 666 nodes/fuse c 10 229
    mount --bind nodes/fuse /dev/fuse
}

# as_user_of SYSTEM COMMAND...
as_user_of() {
    if [[ $1 == *-user ]]; then "${NOBODY[@]}" "${@:2}"; else "${@:2}"; fi
}

is_attached() {
    [[ $(</proc/self/mounts) == *" $PWD/mnt "* ]]
}

# format SYSTEM [SIZE]
format() {
    rm -rf disk.img cipher
    truncate -s "${2:-4G}" disk.img
    case $1 in
    sixfs-user) chown nobody disk.img && as_user_of "$1" mkfs-sixfs -q disk.img ;;
    sixfs-growing) rm disk.img && mkfs-sixfs -q disk.img ;;
    sixfs-grown) format sixfs-growing && sixfs run disk.img mnt -- sh -ec 'fallocate -l 3800M mnt/f; rm mnt/f' && sixfs trim disk.img ;;
    sixfs-unsummed) mkfs-sixfs -q --no-checksums disk.img ;;
    sixfs-encrypted) mkfs-sixfs -q --encrypt --key-file key disk.img ;;
    gocryptfs) mkdir cipher && gocryptfs -q -init -passfile key cipher ;;
    sixfs*) mkfs-sixfs -q disk.img ;;
    ntfs-3g) mkntfs -qFf disk.img 2>/dev/null ;;
    *) mke2fs -qF -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 disk.img ;;
    esac >/dev/null
}

# attach SYSTEM: mounts it, with its process as $daemon. The peers get their fastest options.
attach() {
    local fast=big_writes,kernel_cache,noatime timeouts=attr_timeout=3600,entry_timeout=3600,negative_timeout=3600
    case $1 in
    sixfs-user) exec "${NOBODY[@]}" sixfs mount -f disk.img mnt ;;
    sixfs-opens) exec setarch --uname-2.6 sixfs mount -f disk.img mnt ;;
    sixfs-encrypted) exec sixfs mount -f -o key_file=key disk.img mnt ;;
    gocryptfs) exec gocryptfs -fg -kernel_cache -passfile key cipher mnt ;;
    sixfs-*) exec sixfs mount -f disk.img mnt ;;
    sixfs*) exec sixfs mount -f -o "${1#sixfs}" disk.img mnt ;;
    ntfs-3g) exec ntfs-3g -o "$fast,no_detach" disk.img mnt ;;
    fuse2fs) exec fuse2fs disk.img mnt -f -o "$fast,default_permissions,$timeouts" ;;
    squashfuse) exec squashfuse_ll -f disk.img mnt ;;
    ext4) exec mount -o loop disk.img mnt ;;
    esac >/dev/null 2>&1 &
    daemon=$!
    until is_attached; do
        kill -0 $daemon 2>/dev/null || is_attached || die "cannot mount $1"
        sleep 0.002
    done
}

# Unmounts, and waits until the image is on disk.
detach() {
    umount mnt
    tail --pid "$daemon" -s 0.002 -f /dev/null
    if [[ -d cipher ]]; then sync -f cipher; else sync disk.img; fi
}

drop_caches() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# seconds COMMAND...: prints how long it takes.
seconds() {
    local start=$EPOCHREALTIME
    "$@" >/dev/null 2>errors || die "$* failed: $(<errors)"
    calculate %.3f "$EPOCHREALTIME - $start"
}

# median COMMAND...: of the numbers that its runs print.
median() {
    local runs=${RUNS:-3} run
    for ((run = 0; run < runs; run++)); do "$@"; done | middle
}

# take_turns FUNCTION ENTRY...: calls it with each entry in turn, several times over, and sets $medians
# to the median line that it has printed for each.
take_turns() {
    local run entry
    rm -f times.*
    for ((run = 0; run < ${RUNS:-3}; run++)); do
        for entry in "${@:2}"; do "$1" "$entry" >>"times.$entry"; done
    done
    # shellcheck disable=SC2034 # it is the result
    mapfile -t medians < <(for entry in "${@:2}"; do middle <"times.$entry"; done)
}

middle() {
    sort -n | awk '{all[NR] = $0} END {print all[int((NR + 1) / 2)]}'
}

# calculate FORMAT EXPRESSION
calculate() {
    awk "BEGIN {printf \"$1\\n\", $2}"
}

ratio() {
    calculate %.2fx "$1 / $2"
}

# geometric_mean: of the ratios that are the last words of its input's lines.
geometric_mean() {
    awk '{sum += log($NF)} END {printf "%.2fx", exp(sum / NR)}'
}

row() {
    printf '| %s ' "$@"
    echo '|'
}

table() {
    echo
    row "$@"
    printf '|---%s|\n' "$(printf '|--:%.0s' "${@:2}")"
}
