# shellcheck shell=bash
# The examples of docs/guide.md: what they need, and what they must leave.

# make_wheel NAME: makes a Python package of one empty module, and prints its path.
make_wheel() (
    mkdir -p "wheel-$1/$1-1.dist-info" && cd "wheel-$1" || exit
    touch "$1.py" "$1-1.dist-info/RECORD"
    printf 'Metadata-Version: 2.1\nName: %s\nVersion: 1\n' "$1" >"$1-1.dist-info/METADATA"
    printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\n' >"$1-1.dist-info/WHEEL"
    /usr/bin/python3 -m zipfile -c "$1-1-py3-none-any.whl" "$1.py" "$1-1.dist-info"
    echo "$PWD/$1-1-py3-none-any.whl"
)

# Writes each example to a file example-NN, and the files that they name.
prepare_guide() {
    export PIP_NO_INDEX=1 PIP_DISABLE_PIP_VERSION_CHECK=1
    awk '/^```/ {file = $0 == "```sh" ? sprintf("example-%02d", ++n) : ""; next} file {print >file}' "$PROJECT/docs/guide.md"
    echo pip >requirements.txt
    for name in extra mine; do
        make_wheel $name >$name.txt
    done
    echo 'import os, sys; os.write(1, (sys.prefix + os.linesep).encode())' >job.py
    echo 'open("results/model", "w").write("trained")' >train.py
}

# check_guide TASK: the examples have printed to ./output, with three ranks and this task of the array.
check_guide() {
    local packages
    same "$(grep -c works output) $(grep -cx "$PWD/env" output)" "2 6"
    same "$(sixfs cat results.img "result-$1") $(sixfs cat results.img model)" "$PWD/env trained"
    packages=lib/$(sixfs ls env.zst lib)/site-packages
    same "$(sixfs ls env.zst "$packages" | grep -x '\(extra\|mine\).py')" extra.py
    same "$(sixfs ls env.zst.* "$packages" | grep -c extra)" 0
    same "$(sixfs ls mine.img "upper/$packages" | grep -x '\(extra\|mine\).py')" mine.py
    same "$(ls -A env)$(ls -A results)" ""
    same "$(sixfs cat --key-file key private.luks job.py)" "$(<job.py)"
}
