# shellcheck shell=bash disable=SC2154 # bench.sh sets $scratch
# Images that are built once and then only read: their size, their speed, and the bytes that they fetch.

PACKED_SYSTEMS=(packed squashfuse plain)
PACKED_JOBS=(import du grep shuffle shuffle-8 read-all one-file)
JOB["read-all"]='tar -c env | cat'
JOB["one-file"]='cat tree/stdio.h'

# build_image SYSTEM DIRECTORY IMAGE
build_image() {
    rm -f "$3"
    case $1 in
    packed) sixfs pack "$2" "$3" ;;
    squashfuse) mksquashfs "$2" "$3" -comp zstd ;;
    plain) mkfs-sixfs -d "$2" "$3" ;;
    esac
}

# The MB that have been read from the disk which holds directory $1.
fetched() {
    awk '{printf "%.3f", $3 * 512 / 1e6}' "/sys/dev/block/$(stat -c %Hd:%Ld "$1")/stat"
}

# time_reading SYSTEM: prints the seconds that $job takes on $disk, and the MB that it fetches.
time_reading() {
    local before took system=sixfs,ro
    [[ $1 != squashfuse ]] || system=$1
    ln -sf "$disk/$1.img" disk.img
    drop_caches
    { cat order "$(command -v sixfs)" "$(command -v squashfuse_ll)" && /usr/bin/python3 -c 'import decimal, email'; } >/dev/null
    before=$(fetched "$disk")
    took=$(seconds run_job "$system" "${JOB[$job]}")
    echo "$took ($(calculate %.1f "$(fetched "$disk") - $before"))"
}

compare_building() {
    local system times=() sizes=()
    for system in "${PACKED_SYSTEMS[@]}"; do
        times+=("$(median seconds build_image "$system" content/env env.img)")
        sizes+=("$(calculate %.1f "$(stat -c %b env.img) * 512 / 1e6")")
    done
    table "the Python environment" "${PACKED_SYSTEMS[@]}" ratio
    row MB "${sizes[@]}" "$(ratio "${sizes[@]:0:2}")"
    row "seconds to build" "${times[@]}" "$(ratio "${times[@]:0:2}")"
    rm env.img
}

# What rsync sends after a package has been added to the environment, and a file edited.
compare_updating() {
    local system sent=()
    cp -a content/env updated
    cp -a content/env/dateutil updated/added
    find updated/added -name '*.py' -exec sed -i '1i # another package' {} +
    echo '# edited' >>updated/numpy/__init__.py
    for system in packed squashfuse; do
        { build_image $system content/env old.img && build_image $system updated new.img; } >/dev/null
        sent+=("$(calculate %.2f "$(rsync -I --no-whole-file --stats new.img old.img | sed -n 's/^Total bytes sent: //p' | tr -d ,) / 1e6")")
    done
    row "MB that rsync sends for an update" "${sent[@]}" "" "$(ratio "${sent[@]}")"
    rm -r updated old.img new.img
}

compare_reading() {
    local disk job results=$scratch/packed
    table "seconds (MB fetched)" "${PACKED_SYSTEMS[@]}" ratio
    for disk in near far narrow; do
        for job in "${PACKED_JOBS[@]}"; do
            take_turns time_reading "${PACKED_SYSTEMS[@]}"
            row "$disk: $job" "${medians[@]}" "$(ratio "${medians[0]% *}" "${medians[1]% *}" | tee -a "$results")"
        done
    done
    row "geometric mean" "" "" "" "$(geometric_mean <"$results")"
}

mount_cold() {
    drop_caches
    cat "$(command -v sixfs)" >/dev/null
    seconds sixfs mount disk.img mnt
    sixfs umount mnt
}

# A packed image of so many copies of the environment, on the narrow disk.
packed_environments() {
    local n
    mkdir copies
    for ((n = 0; n < $1; n++)); do cp -a content/env copies/$n; done
    sixfs pack -qF copies narrow/copies.img
    rm -r copies
    ln -sf narrow/copies.img disk.img
    echo "mount with cold caches, seconds: $(median mount_cold)"
    attach sixfs
    printf '%s\n' mnt/*/* | xargs -P 16 -I DIR sh -c 'tar -c DIR | cat' >/dev/null
    echo "peak memory after 16 readers have read it all, MiB: $(($(peak_kib) / 1024))"
    detach
}

bench_packed() {
    local system
    need squashfs-tools:mksquashfs rsync:rsync
    # Debian's squashfuse has only one thread.
    need_conda squashfuse=0.6.1:squashfuse_ll
    mount_simulated_disk far
    mount_simulated_disk narrow --link 110
    make_inputs
    mkdir near shipped
    cp -a content/{env,tree,samples} shipped
    compare_building
    compare_updating
    for system in "${PACKED_SYSTEMS[@]}"; do
        build_image "$system" shipped "near/$system.img" >/dev/null
        cp "near/$system.img" far
        cp "near/$system.img" narrow
    done
    compare_reading
    compare packed_environments 1 10 x
    rm -r disk.img near shipped far/*.img narrow/*.img
}
