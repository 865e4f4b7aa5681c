#!/usr/bin/env bash
# Prints the tables of docs/wear.md, in Markdown: perf/wear.sh [drives|mishaps|bursts|paper]...
# Every figure comes from the flash model.
set -euo pipefail

# shellcheck source=perf/tables.sh
source "$(dirname "$0")/tables.sh"

# With these many, a drive that is 90% full has 512 MiB in 128 superblocks, about as many as a real one.
readonly RECORDS=3750000
# The same drive, 70% full. A pool does not admit 90% of pages that it does not compress.
readonly FEWER="--records 2910000 --fill 0.7"

# Each takes its flags as one string.
pages() { bench "pages --size 2GiB $1"; }
# As in the paper, each put changes its leaf.
ycsb() { bench "ycsb --hold off --keys clustered --cores 1 --shards 2 --records $RECORDS --warm-up 3 --seconds 15 $1"; }

drives() {
    local drive shards
    heading Drive Shards "Pages: DB WAF" "SSD WAF" "YCSB-A: DB WAF" "SSD WAF"
    for drive in conventional zns fdp "conventional --nowa off"; do
        for shards in 2 4; do
            pages "--drive $drive --shards $shards --log shared --fill 0.7"
            printf '| %s | %s |%s' "$drive" "$shards" "$(cells 3 db_waf ssd_waf)"
            ycsb "--drive $drive --shards $shards --log shared --records 1875000 --warm-up 4 --seconds 4"
            cells 3 db_waf ssd_waf
            echo
        done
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
    local flags nowa
    heading Flags "Groups: total WAF" Slowest 5% 95% "Bursts: total WAF" Slowest 5% 95%
    for flags in "--skew uniform" "--skew 80:20" "--skew zipf:0.99" "--skew uniform --fill 0.45"; do
        printf '| %s |' "$flags"
        for nowa in groups bursts; do
            # On a smaller drive, a window holds too few commands to say how even they are.
            pages "--size 16GiB --measure 2 $flags --nowa $nowa"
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
    step "Compressed and packed, out of place" "0.62 | 1.95 | 566" "--nowa off"
    step "NoWA, with groups of half a superblock" "0.60 | 1.07 | 606" "--cleaning-unit 2MiB"
    step "NoWA, with groups of a superblock" "0.60 | 1.00 | 567" ""
    step "The same in bursts" " | | " "--nowa bursts"
    step "In place (ours 70% full)" " | | " "--engine in-place $FEWER"
    step "Out of place, uncompressed (ours 70% full)" "4.06 | 1.94 | 7,274" "--compression none --nowa off $FEWER"
    step "NoWA, uncompressed (ours 70% full)" "3.58 | 1.00 | 3,364" "--compression none $FEWER"
}

print_tables "drives mishaps bursts paper" "$@"
