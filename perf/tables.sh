# shellcheck shell=bash
# What wear.sh and placement.sh share: they run benchmarks and print Markdown tables.
# WEARLESS names the program, if it is not the release build.

readonly WEARLESS=${WEARLESS:-$(dirname "${BASH_SOURCE[0]}")/../target/release/wearless}
report=

# Takes a benchmark and its flags as one string. A later flag replaces an earlier one.
bench() {
    local words flag index
    local -A flags=()
    read -ra words <<<"$1"
    for ((index = 1; index < ${#words[@]}; index += 2)); do flags[${words[index]}]=${words[index + 1]}; done
    words=("${words[0]}")
    for flag in "${!flags[@]}"; do words+=("$flag" "${flags[$flag]}"); done
    report=$("$WEARLESS" bench "${words[@]}" --json)
}

# Prints this key of the last report. `outer.inner` is a key of an object within it.
figure() {
    local pattern="\"${1/./\":[^\}]*\"}\":([0-9.e-]+)"
    [[ $report =~ $pattern ]] || { echo "the report has no $1" >&2 && exit 1; }
    echo "${BASH_REMATCH[1]}"
}

# Prints cells with these keys of the last report, to so many decimals.
cells() {
    local decimals=$1 key number
    shift
    for key; do
        number=$(figure "$key") || exit
        LC_ALL=C printf " %.${decimals}f |" "$number"
    done
}

heading() {
    printf '\n|'
    printf ' %s |' "$@"
    printf '\n|'
    printf -- '---|%.0s' "$@"
    echo
}

# Takes the names of all tables as one string, and then those to print. With none, it prints all.
print_tables() {
    local all table
    read -ra all <<<"$1"
    shift
    (($# > 0)) || set -- "${all[@]}"
    for table; do
        [[ " ${all[*]} " == *" $table "* ]] || { echo "there is no table $table; there are: ${all[*]}" >&2 && exit 2; }
    done
    for table; do "$table"; done
}
