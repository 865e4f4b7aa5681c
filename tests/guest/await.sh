# shellcheck shell=sh
# Runs a command until it succeeds, for at most two minutes.
await() {
    for _ in $(seq 240); do
        if "$@"; then return; fi
        sleep 0.5
    done
    return 1
}

has_lines() { [ "$(wc -l <"$1")" -ge "$2" ]; }
