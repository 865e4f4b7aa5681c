#!/usr/bin/env bash
# Prints the tables of docs/wear.md, in Markdown: perf/wear.sh [drives|mishaps|bursts|paper]...
# Every figure comes from the flash model.
set -euo pipefail

# shellcheck source=perf/tables.sh
source "$(dirname "$0")/tables.sh"

# With these many, a drive that is 90% full has 512 MiB in 128 superblocks, about as many as a real one.
readonly RECORDS=3750000

# Each takes its flags as one string.
pages() { bench "pages --size 1GiB --warm-up 5 --measure 3 $1"; }
# As in the paper, each put changes its leaf.
ycsb() { bench "ycsb --hold off --keys clustered --cores 1 --shards 2 --records $RECORDS --warm-up 3 --seconds 15 $1"; }

drives() {
    local drive shards
    heading Drive "2 shards: DB WAF" "SSD WAF" "4 shards: DB WAF" "SSD WAF"
    for drive in conventional zns fdp "conventional --nowa off"; do
        printf '| %s |' "$drive"
        for shards in 2 4; do
            pages "--drive $drive --shards $shards --log shared --fill 0.7"
            cells 3 db_waf ssd_waf
        done
        echo
    done
}

mishaps() {
    local flags
    heading Flags "DB WAF" "SSD WAF" Total "With 7% spare: SSD WAF" Total
    for flags in "--nowa on" "--out-of-step 0.1" "--out-of-step 0.5" "--crashes 1" "--crashes 20" "--unit-guess 0.5" \
        "--unit-guess 2" "--nowa off" "--drive fdp --out-of-step 0.5 --crashes 20" "--drive zns --crashes 20"; do
        pages "--log shared --fill 0.7 $flags"
        printf '| %s |%s' "$flags" "$(cells 3 db_waf ssd_waf total_waf)"
        if [[ $flags == --drive* ]]; then
            echo " | |"
        else
            pages "--log shared --fill 0.7 --spare 0.07 $flags"
            cells 3 ssd_waf total_waf
            echo
        fi
    done
}

bursts() {
    local skew nowa
    heading Skew "Groups: total WAF" Slowest 5% 95% "Auto: total WAF" Slowest 5% 95%
    for skew in uniform 80:20 90:10; do
        printf '| %s |' "$skew"
        for nowa in groups on; do
            # On a smaller drive, a window holds too few commands to say how even they are.
            pages "--size 8GiB --warm-up 8 --measure 4 --spare 0.10 --skew $skew --nowa $nowa"
            cells 2 total_waf slowest p5 p95
        done
        echo
    done
}

# A row's name, the paper's DB WAF, SSD WAF and flash bytes per operation, and our flags.
step() {
    ycsb "--drive conventional --log separate $3"
    echo "| $1 | $2 |$(cells 3 db_waf ssd_waf total_waf)$(cells 0 flash_bytes_per_op)"
}

paper() {
    heading Step "Paper: DB WAF" "SSD WAF" "Flash B/op" "Ours: DB WAF" "SSD WAF" Total "Flash B/op"
    step "In place" "2.00 | 2.36 | 4,378" "--engine in-place"
    step "Compressed and packed, out of place" "0.62 | 1.95 | 566" "--nowa off --placement single --cleaning greedy"
    step "Grouped by deathtime" "0.59 | 1.96 | 1,110" "--nowa off --placement gdt --cleaning greedy"
    step "NoWA, as a pool does by default" "0.60 | 1.00 | 567" ""
}

print_tables "drives mishaps bursts paper" "$@"
