#!/usr/bin/env bash
# Prints the tables of docs/tpcc.md, in Markdown: perf/tpcc.sh [counts|equal_log|small_caches|flash]...
set -euo pipefail
# shellcheck source=perf/tables.sh
. "$(dirname "$0")/tables.sh"

readonly ROUNDS=3

# As in the papers, each put changes its leaf unless the flags say otherwise.
tpcc() { bench "tpcc --hold off --log separate $1"; }

# On the flash model, with a log that is free to grow unless the flags say otherwise.
on_model() {
    tpcc "--drive zns --warehouses 4 --terminals 1 --transactions 8000 --warm-up 5000 --fill 0.3 --cache 0.5 --log-size 32MiB \
        --checkpoint-interval 256KiB $1"
}

checkpoints_heading() {
    heading "$1" "Page B/txn" "Checkpoints' share" "Log at the end, B" "Recovery, s" "Nodes read"
}

# Takes a row's name and its flags.
checkpoints_row() {
    on_model "--ending crash $2"
    printf '| %s |%s%s' "$1" "$(cells 0 page_bytes_per_op)" "$(cells 2 checkpoint_share)"
    echo "$(cells 0 log_bytes)$(cells 2 recovery_seconds)$(cells 0 recovery_pages_read)"
}

counts() {
    local count
    checkpoints_heading Count
    for count in {0..10}; do checkpoints_row "$count" "--max-checkpoint-count $count"; done
    checkpoints_row "Adapting" ""
}

equal_log() {
    checkpoints_heading "Each shard's log"
    # The longest interval with which the log's size never cuts in.
    checkpoints_row "1 MiB, all dirty pages at once" "--log-size 1MiB --hot-pages off --checkpoint-interval 768KiB"
    checkpoints_row "1 MiB, deferred" "--log-size 1MiB --checkpoint-interval 64KiB"
}

median() { printf '%s\n' "$@" | sort -g | sed -n "$((($# + 1) / 2))p"; }

small_caches() {
    local cache hot round
    local -A bytes rates
    heading Cache "Off: page B/txn" "txn/s" "On: page B/txn" "txn/s"
    for cache in 0.1 0.2; do
        bytes=() rates=()
        for ((round = 0; round < ROUNDS; round++)); do
            for hot in off on; do
                on_model "--cache $cache --hot-pages $hot"
                bytes[$hot]+=" $(figure page_bytes_per_op)" rates[$hot]+=" $(figure ops_per_s)"
            done
        done
        printf '| %s |' "$cache"
        for hot in off on; do
            # shellcheck disable=SC2086  # Each is a list of numbers.
            LC_ALL=C printf ' %.0f | %.0f |' "$(median ${bytes[$hot]})" "$(median ${rates[$hot]})"
        done
        echo
    done
}

# Takes a row's name and its flags.
flash_row() {
    tpcc "--drive conventional --cores 1 --terminals 1 $2"
    printf '| %s |%s' "$1" "$(cells 0 page_bytes_per_op)"
    local cause operations
    operations=$(figure operations)
    for cause in user padding cleaning compensation metadata; do
        printf ' %d |' "$(($(figure "written.$cause") / operations))"
    done
    echo "$(cells 2 ssd_waf)$(cells 0 data_flash_bytes_per_op flash_bytes_per_op)"
}

flash() {
    heading Engine Pages Stored Padding Cleaning Compensation Metadata "SSD WAF" Flash "With the log"
    flash_row "In place" "--engine in-place"
    flash_row "Wearless" ""
    flash_row "With Zstandard" "--compression zstd"
    flash_row "With held puts" "--hold on"
    flash_row "With both" "--compression zstd --hold on"
}

print_tables "counts equal_log small_caches flash" "$@"
