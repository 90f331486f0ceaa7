#!/usr/bin/env bats
# sixfs replay.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

result() {
    sixfs replay --json --buffers 3 "$@" | jq -c '.[] | [.buffers, .policy, .hits, .misses, .optimal_hits]'
}

@test "Belady's string gives its known counts, however the file is saved" {
    printf '%s\n' 7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1 >clean
    expected='[3,"lru",8,12,11]'
    while read -r form; do
        same "$form $(bash -c "$form" <clean | result -)" "$form $expected"
    done <<'EOF'
cat
gzip
head -c -1
tr '\n' '\r'
sed 's/$/\r/'
sed 's/.*/ \tR  & # note\n/'
sed '1i Block trace, 1969'
sed '1i # comment\n\nblock'
sed 's/7/18446744073709551615/'
printf '\xef\xbb\xbf'; cat
iconv -t UTF-16
sed '1s/^/\xef\xbb\xbfr /; s/$/\r/' | iconv -f UTF-8 -t UTF-16BE
EOF
}

@test "a trace with carriage returns may be longer than the longest line" {
    same "$(seq 200000 | tr '\n' '\r' | result -)" '[3,"lru",0,200000,0]'
    refuses "line 4:" sixfs replay --buffers 3 - <<<$'1\r2\r\n\rx'
}

@test "a trace of an idle mount has no references" {
    same "$(result - <<<'# start')" '[3,"lru",0,0,0]'
}

@test "anything else is an error with its line's number" {
    for line in -1 +1 1.5 0x10 "x 1" "r" "1 2" "rw 1" 18446744073709551616 "second title"; do
        refuses "line 3: expected a block number" sixfs replay --buffers 3 - <<<$'title\n1\n'"$line"
    done
    refuses "line 1:" sixfs replay --buffers 3 - <<<$'12abc\n1'
    refuses "no block numbers" sixfs replay --buffers 3 /dev/null
    refuses "too long" sixfs replay --buffers 3 /dev/zero
    refuses "invalid value '0'" sixfs replay --buffers 0 - <<<1
    refuses "lru or adaptive" sixfs replay --buffers 1 --policy fifo - <<<1
}

@test "--column reads a CSV or a table, and names a row that has no number there" {
    while IFS= read -r table; do
        same "$(printf '%b' "$table" | sixfs replay --column 2 --buffers 2 --json - | jq -c '.. | .hits? // empty')" 1
    done <<'EOF'
time,lbn,size\n1,7,512\n2,8 # a comment\n3,7,512\n
"a,b";7\r\n"c";"8"\r\n;7
  1   7 x\n# comment\n  2   8 # y, z\n 30   7 z
a,b,c\t7\nc\t8\n\t7
  8,0 7 Q W [a,b]\n  8,16 8 Q R\n  8,0 7 Q W
run 7 of 9, cold\n1,7\n2,8\n3,7
1,7,a;b,c\n#N/A,8,a,b\n3,7,a,b
EOF
    refuses "line 2: expected a block number in column 2" sixfs replay --column 2 --buffers 2 - <<<$'1,7\n2,x'
    refuses "line 1: expected a block number in column 3" sixfs replay --column 3 --buffers 2 - <<<$'1,7\n2,8'
    refuses 'column 2, but found "oops"' sixfs replay --column 2 --buffers 2 - <<<'Mon 21 Dec,oops,5'
    refuses 'column 2, but found "N"' sixfs replay --column 2 --buffers 2 - <<<$'8,0 7\n8,0 N'
    refuses "invalid value '0'" sixfs replay --column 0 --buffers 2 - <<<1
}

@test "public traces give their known LRU and optimal figures" {
    need_data
    sixfs replay --buffers 500,1000 "$data/traces/gli.trace.gz" >plot
    grep -E '^ +500 +5958 +0.95% +34.26% ' plot
    grep -E '^ +1000 +5341 +11.21% +53.13% \|#{4}\.{17} +\|' plot
}

@test "the walkthrough's output is what the commands print" {
    awk '/^```/ {shown = $0 == "```console"; next} shown' "$PROJECT/docs/cache.md" >documented
    sed -n 's/^\$ //p' documented | while read -r command; do
        echo "\$ $command"
        bash -c "$command"
    done | diff - documented
    for text in "case "{1..5}; do grep -q "$text" documented; done
    printf '%s\n' 1 2 3 | sixfs replay --buffers 6 --queues 2 --readahead 2 --explain - >ahead
    same "$(grep -c 'read ahead: start' ahead) $(tail -n +2 ahead | grep -cF '| 1 3 [5+]')" "3 1"
}
