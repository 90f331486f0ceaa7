# shellcheck shell=bash disable=SC2154 # bench.sh sets $target, and attach sets $daemon
# The same workloads on sixfs and its peers.

WORKLOADS=(seq-write seq-read append-4k rand-read rand-write untar tree-read tree-reread rm-r big-dir sqlite)
SYSTEMS=(sixfs fuse2fs ntfs-3g ext4)

fio_job() {
    fio --name=job --filename=mnt/big --size=1G --fallocate=none --fadvise_hint=0 --invalidate=0 --thread "$@"
}

workload() {
    case $1 in
    seq-write | seq-first-write | seq-overwrite) fio_job --rw=write --bs=1M --end_fsync=1 ;;
    seq-read | hole-read) fio_job --rw=read --bs=128k ;;
    append-4k) fio_job --rw=write --bs=4k --size=128M --end_fsync=1 ;;
    rand-read) fio_job --rw=randread --bs=4k --number_ios=20000 ;;
    rand-write) fio_job --rw=randwrite --bs=4k --number_ios=20000 && sync mnt/big ;;
    untar) tar -xf tree.tar -C mnt ;;
    tree-read) tar -c -C mnt . | cat ;;
    tree-reread) for _ in {1..5}; do workload tree-read || return; done ;;
    rm-r) rm -r mnt/include ;;
    big-dir) mkdir mnt/d && seq -f mnt/d/%08.0f 20000 | xargs touch && ls -f mnt/d ;;
    sqlite) { echo "create table t(a, b);" && seq -f "insert into t values(%g, randomblob(200));" 500; } | sqlite3 -bail mnt/db ;;
    esac
}

# Mounts a new image that holds the input of workload $2, with nothing of it cached.
prepare() {
    [[ -f tree.tar ]] || tar -cf tree.tar -C /usr include
    format "$1"
    attach "$1"
    case $2 in
    seq-first-write) fallocate -l 1G mnt/big ;;
    seq-read | seq-overwrite | rand-*) workload seq-write >/dev/null ;;
    hole-read) truncate -s 1G mnt/big ;;
    tree-* | rm-r) workload untar ;;
    esac
    detach
    drop_caches
    { cat tree.tar && fio --version && tar --version && sqlite3 -version; } >/dev/null
    attach "$1"
}

work_and_detach() {
    workload "$1" && detach
}

# time_workload SYSTEM:WORKLOAD
time_workload() {
    prepare "${1%:*}" "${1#*:}"
    seconds work_and_detach "${1#*:}"
}

bench_stream() {
    local entries=(ext4:seq-read sixfs:seq-read sixfs:hole-read "sixfs,direct_io:seq-read") n
    take_turns time_workload "${entries[@]}"
    table "reading 1 GiB" seconds "against ext4"
    for n in "${!entries[@]}"; do
        row "${entries[n]}" "${medians[n]}" "$(ratio "${medians[n]}" "${medians[0]}")"
    done
}

bench_peers() {
    local name times results=$scratch/results
    table seconds "${SYSTEMS[@]}" lead
    for name in "${WORKLOADS[@]}"; do
        take_turns time_workload "${SYSTEMS[@]/%/:$name}"
        times=("${medians[@]}" "$(ratio "$(printf '%s\n' "${medians[@]:1:2}" | sort -n | head -1)" "${medians[0]}")")
        row "$name" "${times[@]}"
        echo "$name ${times[*]}" >>"$results"
    done
    row "geometric mean" "" "" "" "" "$(geometric_mean <"$results")"
    chart <"$results" >"$target/performance.svg"
}

# The same workloads as on a kernel that must send each open and close.
bench_opens() {
    local name results=$scratch/opens
    table seconds "from 6.18.3 on" before ratio
    for name in "${WORKLOADS[@]}"; do
        take_turns time_workload {sixfs,sixfs-opens}:"$name"
        row "$name" "${medians[@]}" "$(ratio "${medians[1]}" "${medians[0]}" | tee -a "$results")"
    done
    row "geometric mean" "" "" "$(geometric_mean <"$results")"
}

bench_growth() {
    local systems=(sixfs sixfs-grown sixfs-growing) name times results=$scratch/growth
    table seconds "new, 4 GiB" "grown to 4 GiB" growing
    for name in "${WORKLOADS[@]}"; do
        take_turns time_workload "${systems[@]/%/:$name}"
        row "$name" "${medians[@]}"
        echo "${medians[*]}" >>"$results"
    done
    mapfile -t times < <(awk '{grown += log($2 / $1); growing += log($3 / $1)} END {printf "%.2fx\n%.2fx\n", exp(grown / NR), exp(growing / NR)}' "$results")
    row "geometric mean" 1.00x "${times[@]}"
}

# A group of bars for each workload, scaled to its slowest system.
chart() {
    local colours=('#d9480f' '#748ffc' '#63c5b5' '#adb5bd') y=40 n fields slowest width
    echo "<svg xmlns='http://www.w3.org/2000/svg' width='640' height='$((y + 62 * ${#WORKLOADS[@]}))' font-family='sans-serif' font-size='11'>"
    echo "<rect width='100%' height='100%' fill='white'/><text x='440' y='21'>seconds; shorter is better</text>"
    for n in "${!SYSTEMS[@]}"; do
        echo "<rect x='$((100 + 80 * n))' y='12' width='10' height='10' fill='${colours[n]}'/><text x='$((114 + 80 * n))' y='21'>${SYSTEMS[n]}</text>"
    done
    while read -ra fields; do
        slowest=$(printf '%s\n' "${fields[@]:1:4}" | sort -n | tail -1)
        echo "<text x='92' y='$((y + 29))' text-anchor='end' font-size='13'>${fields[0]}</text>"
        for n in "${!SYSTEMS[@]}"; do
            width=$(calculate %d "1 + 480 * ${fields[n + 1]} / $slowest")
            echo "<rect x='100' y='$y' width='$width' height='11' fill='${colours[n]}'/><text x='$((104 + width))' y='$((y + 10))'>${fields[n + 1]}</text>"
            y=$((y + 13))
        done
        y=$((y + 10))
    done
    echo "</svg>"
}

# The daemon's processor time so far, in seconds.
processor_time() {
    awk -v ticks="$(getconf CLK_TCK)" '{printf "%.2f\n", ($14 + $15) / ticks}' "/proc/$daemon/stat"
}

untar_once() {
    local took busy
    prepare "$1" untar
    took=$(seconds workload untar) busy=$(processor_time)
    sleep 3
    echo "$took $busy $(before=$(processor_time) && sleep 2 && calculate %.2f "$(processor_time) - $before")"
    detach
}

bench_polling() {
    local system
    table untar seconds "processor seconds" "in two idle seconds"
    for system in sixfs sixfs,nopoll; do
        # shellcheck disable=SC2046 # three figures
        row "$system" $(median untar_once $system)
    done
}
