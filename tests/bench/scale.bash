# shellcheck shell=bash disable=SC2154 # attach sets $daemon
# Costs at one size and at ten times it.

peak_kib() {
    awk '/VmHWM/ {print $2}' "/proc/$daemon/status"
}

# Each function prints lines of "what: figure".

large_directory() {
    local count=$1 order
    each() { echo "$1, µs a file: $(calculate %.1f "$(seconds xargs -a "$2" "${@:3}") * 1e6 / $count")"; }
    cold() { detach && drop_caches && attach "sixfs,${1:-}"; }
    format sixfs 20G
    attach sixfs
    mkdir mnt/d
    seq -f mnt/d/file-%08.0f "$count" >names
    shuf --random-source=names names >shuffled
    each create names touch
    cold
    each "cold lookup in order" names stat -c ''
    cold
    each "cold lookup at random" shuffled stat -c ''
    cold cache=320M
    each "cold lookup at random with cache=320M" shuffled stat -c ''
    detach
    mv disk.img full.img
    for order in "in order:names" "at random:shuffled"; do
        cp --sparse=always full.img disk.img
        drop_caches
        attach sixfs
        each "cold unlink ${order%:*}" "${order#*:}" rm
        detach
    done
    rm full.img
}

# The smallest cache is full from the start, so what grows is what each file costs.
memory_for_files() {
    local before
    format sixfs 20G
    attach sixfs,cache=256K
    mkdir mnt/d
    seq -f mnt/d/first-%08.0f 10000 | xargs touch
    before=$(peak_kib)
    seq -f mnt/d/file-%08.0f "$1" | xargs touch
    echo "memory, bytes a remembered file: $((($(peak_kib) - before) * 1024 / $1))"
    detach
    echo "fsck of those files, seconds: $(seconds sixfs fsck -n disk.img)"
}

streaming() {
    format sixfs 20G
    attach sixfs
    fio_job --rw=write --bs=1M --size="$1" >/dev/null
    drop_caches
    fio_job --rw=read --bs=1M --size="$1" >/dev/null
    echo "peak memory with a 64 MiB cache, MiB: $(($(peak_kib) / 1024))"
    detach
}

empty_image() {
    rm -f disk.img
    echo "mkfs, seconds: $(seconds mkfs-sixfs disk.img "$1")"
    echo "space taken, KiB: $(du -k disk.img | cut -f1)"
    echo "mount, seconds: $(seconds sixfs mount disk.img mnt)"
    sixfs umount mnt
    echo "fsck, seconds: $(seconds sixfs fsck -n disk.img)"
}

# Keeps a disk of $1 MiB nine tenths full while files of 4 KiB to 4 MiB replace each other three
# times over, then writes one file of a twentieth of it.
aged_disk() {
    local sizes=() used=0 written=0 n=0 victim kib
    write_one() { calculate %d "$1 / 20 / $(seconds dd if=/dev/zero of=mnt/new bs=1M count=$(($1 / 20)) conv=fsync)"; }
    format sixfs "$1M"
    attach sixfs
    echo "write when new, MiB/s: $(write_one "$1")"
    rm mnt/new
    local room=$(($(stat -f -c %b mnt) * 4 * 9 / 10))
    RANDOM=1
    while ((written < 4 * room)); do
        kib=$((4 << RANDOM % 10)) && kib=$((kib + RANDOM % kib))
        while ((used + kib > room)); do
            victim=$(((RANDOM << 15 | RANDOM) % n))
            [[ -n ${sizes[victim]:-} ]] || continue
            rm "mnt/$victim"
            used=$((used - sizes[victim])) && unset "sizes[victim]"
        done
        fallocate -l ${kib}K mnt/$n
        sizes[n++]=$kib used=$((used + kib)) written=$((written + kib))
    done
    sync mnt
    echo "write when aged, MiB/s: $(write_one "$1")"
    detach
    attach sixfs,direct_io,readahead=0
    dd if=mnt/new of=/dev/null bs=1M status=none
    echo "KiB a request on reading it back: $(sixfs stats mnt | awk '/^device reads/ {print int(4 * $5 / $3)}')"
    detach
}

# compare FUNCTION SMALL LARGE UNIT
compare() {
    "$1" "$2" >small
    "$1" "$3" >large
    table "${1//_/ }" "$2$4" "$3$4" ratio
    paste -d: small large | while IFS=: read -r what one _ other; do
        row "$what" "${one# }" "${other# }" "$(ratio "$other" "$one")"
    done
}

bench_scale() {
    compare large_directory 100000 1000000 " files"
    compare memory_for_files 100000 1000000 " files"
    compare streaming 1G 10G iB
    compare empty_image 102G 1024G iB
    compare aged_disk 400 4000 " MiB"
}
