# shellcheck shell=bash disable=SC2154 # take_turns sets $medians
# What encryption costs, beside gocryptfs. The key is derived before the clock starts.

bench_encrypted() {
    local name
    need gocryptfs:gocryptfs
    printf passphrase >key
    table seconds encrypted plain gocryptfs "against plain" "against gocryptfs"
    for name in "${WORKLOADS[@]}"; do
        take_turns time_workload {sixfs-encrypted,sixfs,gocryptfs}:"$name"
        row "$name" "${medians[@]}" "$(ratio "${medians[@]:0:2}" | tee -a to-plain)" "$(ratio "${medians[0]}" "${medians[2]}" | tee -a to-peer)"
    done
    row "geometric mean" "" "" "" "$(geometric_mean <to-plain)" "$(geometric_mean <to-peer)"
    rm -rf to-plain to-peer cipher
}
