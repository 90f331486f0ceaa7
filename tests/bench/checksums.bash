# shellcheck shell=bash disable=SC2154 # take_turns sets $medians
# What checksums on file data cost.

# compare_checksums NAME FUNCTION [SUFFIX]: prints a row with and without checksums, and notes its ratio.
compare_checksums() {
    take_turns "$2" "sixfs${3:-}" "sixfs-unsummed${3:-}"
    row "$1" "${medians[@]}" "$(ratio "${medians[@]}" | tee -a ratios)"
}

# Prints the mean of the ratios since the last call.
mean_row() {
    row "geometric mean" "" "" "$(geometric_mean <ratios)"
    rm ratios
}

bench_checksums() {
    local name disk job
    table seconds "with checksums" without ratio
    for name in "${WORKLOADS[@]}"; do compare_checksums "$name" time_workload ":$name"; done
    mean_row
    for name in seq-first-write seq-overwrite; do compare_checksums $name time_workload :$name; done
    rm ratios

    fill_images sixfs sixfs-unsummed
    for disk in near far; do
        table "$disk disk, seconds" "with checksums" without ratio
        for job in "${JOBS[@]}"; do compare_checksums "$job" time_job; done
        mean_row
    done
    remove_images
}
