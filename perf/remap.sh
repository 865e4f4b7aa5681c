#!/usr/bin/env bash
# Prints the tables of docs/lsm.md, in Markdown: perf/remap.sh [random|zipfian|mixgraph|variants]...
# Every figure comes from the flash model.
set -euo pipefail

# shellcheck source=perf/tables.sh
source "$(dirname "$0")/tables.sh"

# Prints an expression of awk's in a format of printf's.
calculate() { LC_ALL=C awk "BEGIN { printf \"$1\", $2 }"; }

# The share of remapped blocks in each level below level 0, from the top.
by_level() {
    local rest=$report shares=
    while [[ $rest =~ \"level\":[1-9][0-9]*,\"unchanged_block_ratio\":([0-9.e-]+)(.*) ]]; do
        shares+="${shares:+, }$(calculate %.0f%% "100 * ${BASH_REMATCH[1]}")"
        rest=${BASH_REMATCH[2]}
    done
    echo "$shares"
}

columns() {
    heading "$1" "Written: \`off\`" "\`base\`" "\`on\`" "Saved: \`base\`" "\`on\`" "Remapped, by level" \
        "Room" "Merges' reads" "A get's" "A scan's"
}

# Prints a row for these flags, and leaves what `base` and `on` save in `saved`.
saved=()
compare() {
    local remap key change costs=(used_bytes merge_read_blocks reads_per_get reads_per_scanned_mib)
    local -A off=()
    saved=()
    printf '| %s |' "$1"
    for remap in off base on; do
        bench "compaction $2 --remap $remap"
        cells 2 write_amplification
        if [[ $remap == off ]]; then
            for key in host_bytes "${costs[@]}"; do off[$key]=$(figure "$key"); done
        else
            saved+=("$(calculate %f "100 - 100 * $(figure host_bytes) / ${off[host_bytes]}")")
        fi
    done
    calculate " %.1f%% | %.1f%% | $(by_level | sed 's/%/%%/g') |" "${saved[0]}, ${saved[1]}"
    for key in "${costs[@]}"; do
        change=$(calculate %+.0f%% "100 * ($(figure "$key") + 1e-9) / (${off[$key]} + 1e-9) - 100")
        printf ' %s |' "${change/#[+-]0%/0%}"
    done
    echo
}

sizes() {
    local size base=0 on=0
    mean() { calculate "| Mean$1 | | | | %.1f%% | %.1f%% | | | | | |\n" "($base) / $2, ($on) / $2"; }
    columns "${1^} keys"
    for size in 256 512 1024 2048 4096; do
        ((size < 4096)) || mean " in blocks" 4
        compare "$size B$( ((size < 4096)) || echo ", in overflow pages")" "--load $1 --item-size $size"
        base+=" + ${saved[0]}" on+=" + ${saved[1]}"
    done
    mean " of all" 5
}

random() { sizes random; }
zipfian() { sizes zipfian; }

mixgraph() {
    columns Load
    compare Mixgraph "--load mixgraph"
}

variants() {
    columns "Random keys, 1024 B"
    compare "Values that compress to half" "--compress-to 0.5"
    compare "A drive that the rows fill by half" "--fill 0.8"
}

print_tables "random zipfian mixgraph variants" "$@"
