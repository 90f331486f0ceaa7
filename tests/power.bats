#!/usr/bin/env bats
# Power cuts built from a real daemon's writes, and the simulated disk that records them.
# POWER_STATES (default 200) is how many states each test checks, and POWER_SEED the first seed.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# power_cuts ARGUMENTS...: runs it in memory, since every state is a whole image.
power_cuts() {
    mkdir -p memory
    mountpoint -q memory || mount -t tmpfs none memory
    "$TARGET/debug/examples/power-cuts" "$@" memory 3>&-
}

# survives SEED ARGUMENTS...: the image of a failure outlives the test, since no seed brings it back.
survives() {
    local states=${POWER_STATES:-200}
    run power_cuts --seed "$1" --states "$states" "${@:2}"
    [[ ! -f memory/broken.bad ]] || cp -v memory/broken.bad "$TARGET/power-cut-$1.bad"
    echo "$output"
    same "$status ${lines[-1]}" "0 checked $states states"
    [[ $output != *" 0 discards"* ]]
    echo "# ${lines[-1]}" >&3
}

@test "power cuts under concurrent clients keep the promise" {
    survives "${POWER_SEED:-1}" --size 16M
}

@test "power cuts under concurrent clients keep the promise on the smallest cache" {
    survives $((${POWER_SEED:-1} + 1000000)) -o cache=256K
}

@test "power cuts under concurrent clients keep the promise while the image grows" {
    survives $((${POWER_SEED:-1} + 2000000)) --size 1M --grow
    [[ $output != *" 0 growths"* ]]
}

@test "power cuts under concurrent clients keep the promise without checksums" {
    survives $((${POWER_SEED:-1} + 3000000)) --size 16M --no-checksums
}

@test "kills under concurrent clients keep the promise, also with a power cut during the recovery" {
    survives $((${POWER_SEED:-1} + 4000000)) --kills --size 32M -o cache=256K
}

@test "kills under concurrent clients keep the promise while an image without checksums grows" {
    survives $((${POWER_SEED:-1} + 5000000)) --kills --size 1M --grow --no-checksums
}

@test "kills catch a disk that loses what was not flushed" {
    refuses "states break the promise" power_cuts --kills --fault forgetful-kills --states 100
    [[ $said == *"names or sizes are lost or out of order"* ]]
}

@test "power cuts catch data that disagrees with its checksums" {
    refuses "states break the promise" power_cuts --fault lying-flushes --states 100
    [[ $said == *"fails its checksum"* ]]
}

# catches FAULT SYMPTOM...: each round of cuts on that disk fails, and each symptom shows in some round.
# A rare symptom can be absent from one round, since the clients' timing decides which states there are.
catches() {
    local missing=("${@:2}") round n
    for round in {0..23}; do
        refuses "states break the promise" power_cuts --no-checksums --fault "$1" --states 300 --seed $((round * 1000 + 1))
        for n in "${!missing[@]}"; do
            [[ $said != *"${missing[n]}"* ]] || unset 'missing[n]'
        done
        ((${#missing[@]} > 0)) || break
    done
    same "${missing[*]}" ""
}

@test "power cuts catch a disk whose flushes lie" {
    catches lying-flushes "names or sizes are lost or out of order" "fsck failed" \
        "has zeros in place of its data" "has stale or foreign bytes"
}

@test "power cuts catch a disk that discards early" {
    catches early-discards "fsck failed" "is neither its old content nor its new"
}

@test "the simulated disk records changes and flushes, also through a loop device" {
    truncate -s 1M backing
    touch disk.bad
    spawn "$TARGET/debug/examples/disk" --latency 1 --record record backing disk.bad
    eventually test -s disk.bad
    random_file data 8K
    dd if=data of=disk.bad bs=8K seek=1 conv=notrunc status=none
    xfs_io -c "falloc 0 64k" -c "fpunch 8k 4k" -c fsync disk.bad
    # After the write come a discard of 4 KiB, and a flush that covers both.
    same "$(od -An -tu8 -N24 record | xargs)" "1 8192 8192"
    same "$(od -An -tu8 -j8216 record | xargs)" "2 8192 4096 3 8240 0"
    cmp -n 12K backing /dev/zero
    cmp -n 4K -i 12K:4K backing data
    refuses "No space left" dd if=data of=disk.bad bs=1M seek=1 conv=notrunc
    loop=$(losetup --show --direct-io=on -f disk.bad)
    dd if=data of="$loop" bs=8K oflag=direct status=none
    losetup -d "$loop"
    cmp -n 8K backing data
}
