#!/usr/bin/env bash
# Prints the tables of docs/placement.md, in Markdown:
# perf/placement.sh [uniform|optimum|streams|matrix|conventional|frozen|overhead]...
# Every figure comes from the flash model. TRACES names a folder that keeps the recorded traces for the next run.
set -euo pipefail

# shellcheck source=perf/tables.sh
source "$(dirname "$0")/tables.sh"

if [[ -z ${TRACES:-} ]]; then
    TRACES=$(mktemp -d)
    trap 'rm -r "$TRACES"' EXIT
fi
readonly SMALL="--size 768MiB --unit 256KiB"
readonly SKEWS=(uniform 80:20 zipf:0.99 moving:80:20)

# Each takes its flags as one string.
pages() { bench "pages --drive zns --shards 1 --streams 8 --warm-up 6 --measure 3 $1"; }
ycsb_trace() { replay ycsb "--hold off --keys clustered --warm-up 4 --seconds 4" "--garbage 0.2 $1"; }
tpcc_trace() { replay tpcc "--shards 1 --fill 0.6 --warehouses 4 --transactions 100000" "--garbage 0.15 $1"; }

# A benchmark, the flags with which it records its trace, and those with which that is replayed.
replay() {
    [[ -e $TRACES/$1.csv ]] || bench "$1 --drive zns --cores 1 $2 --trace $TRACES/$1.csv"
    pages "--unit 128KiB --trace $TRACES/$1.csv $3"
}

uniform() {
    local row cleaning
    heading Fill "Table 1" age auto
    for row in "0.5 1.25" "0.6 1.495" "0.7 1.89" "0.8 2.665" "0.9 5.25"; do
        printf '| %s | %s |' "${row% *}" "${row#* }"
        for cleaning in age auto; do
            pages "--size 4GiB --unit 1MiB --streams 1 --warm-up 4 --measure 2 --skew uniform --fill ${row% *} --cleaning $cleaning"
            cells 3 total_waf
        done
        echo
    done
}

optimum() {
    local row flags
    heading Skew "Table 2" "exact, ZNS" "auto, ZNS" "auto, FDP"
    for row in "90:10 1.48" "80:20 2.00" "70:30 2.40" "60:40 2.615" "50:50 2.69"; do
        printf '| %s | %s |' "${row% *}" "${row#* }"
        for flags in "--placement exact --cleaning exact" "" "--drive fdp --unit 4MiB"; do
            pages "--size 3GiB --unit 512KiB --skew ${row% *} $flags"
            cells 3 total_waf
        done
        echo
    done
}

streams() {
    local log skew count
    heading Log Skew "2 streams" 3 4 8
    for log in shared separate; do
        for skew in 80:20 90:10; do
            printf '| %s | %s |' "$log" "$skew"
            for count in 2 3 4 8; do
                pages "$SMALL --log $log --skew $skew --streams $count"
                cells 2 total_waf
            done
            echo
        done
    done
}

matrix() {
    local pair flags skew trace
    heading Placement Cleaning "${SKEWS[@]}" YCSB-A TPC-C
    for pair in {auto,single,2r,gdt,mdc,multi-log,warcip,sepbit,dac,sepfrozen-bit,sepfrozen-dac}/auto \
        auto/{age,greedy,cost-benefit,multi-log,mdc} {single,gdt}/greedy mdc/mdc multi-log/multi-log; do
        flags="--placement ${pair%/*} --cleaning ${pair#*/}"
        printf '| %s | %s |' "${pair%/*}" "${pair#*/}"
        for skew in "${SKEWS[@]}"; do
            pages "$SMALL --skew $skew $flags"
            cells 2 total_waf
        done
        for trace in ycsb_trace tpcc_trace; do
            "$trace" "$flags"
            cells 2 total_waf
        done
        echo
    done
}

conventional() {
    local cleaning skew
    heading Cleaning "${SKEWS[@]}"
    for cleaning in auto age greedy cost-benefit multi-log mdc; do
        printf '| %s |' "$cleaning"
        for skew in "${SKEWS[@]}"; do
            bench "pages --size 1GiB --shards 1 --warm-up 6 --measure 3 --skew $skew --cleaning $cleaning"
            cells 2 total_waf
        done
        echo
    done
}

frozen() {
    local placement split
    heading Placement WAF "Frozen share of moved pages"
    for placement in single 2r warcip dac sepfrozen-dac sepbit auto future sepfrozen-bit; do
        tpcc_trace "--placement $placement --cleaning cost-benefit"
        echo "| $placement |$(cells 2 total_waf frozen_amplification)"
    done
    heading Model Accuracy Recall "False positives" "Frozen share"
    for split in random_split later_writes; do
        echo "| $split |$(cells 3 "$split".{accuracy,recall,false_positive_rate,frozen_share})"
    done
    echo "| online |$(cells 3 online_accuracy) | | |"
}

overhead() {
    local size
    heading Zones WAF "ns for each page that users write"
    for size in 512MiB 12800MiB; do
        pages "--size $size --unit 128KiB --warm-up 2 --measure 1"
        echo "|$(cells 0 zones)$(cells 2 total_waf)$(cells 0 policy_nanos)"
    done
}

print_tables "uniform optimum streams matrix conventional frozen overhead" "$@"
