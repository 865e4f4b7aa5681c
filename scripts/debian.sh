# shellcheck shell=bash
# Helpers that get things from Debian. Sourced by the provisioning scripts.

# Downloads and builds live here, once for all checkouts.
export WEARLESS_CACHE="${WEARLESS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/wearless}"

say() { printf 'wearless: %s\n' "$*" >&2; }

die() {
    say "$*"
    exit 1
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        env DEBIAN_FRONTEND=noninteractive "$@"
    elif command -v sudo >/dev/null; then
        sudo env DEBIAN_FRONTEND=noninteractive "$@"
    else
        die "this step needs root and sudo is missing; run as root: $*"
    fi
}

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

# Installs those of the named packages that are missing.
install_packages() {
    command -v apt-get >/dev/null || die "apt-get is missing; install these by hand: $*"
    local package missing=()
    for package in "$@"; do
        is_installed "$package" || missing+=("$package")
    done
    [ "${#missing[@]}" -gt 0 ] || return 0
    say "installing ${missing[*]}"
    as_root apt-get -qq update >&2
    as_root apt-get -qq install -y --no-install-recommends "${missing[@]}" >&2
}

# The address of the Debian mirror that this machine already uses.
debian_mirror() {
    local mirror
    for _ in first-try after-update; do
        # shellcheck disable=SC2016  # apt expands the field, not the shell.
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
        if [ -n "$mirror" ]; then
            echo "$mirror"
            return
        fi
        as_root apt-get -qq update >&2
    done
    die "apt knows no Debian mirror; add one to its sources"
}

# private_apt_setup FOLDER TYPE SUITE...: makes an apt configuration of its own in FOLDER, so that other suites can
# be read, with signatures checked, while the machine's apt state stays as it is. Sets the array PRIVATE_APT to the
# options that select it.
private_apt_setup() {
    local folder=$1 type=$2 mirror suite
    shift 2
    mirror=$(debian_mirror)
    mkdir -p "$folder"/{lists/partial,cache/archives/partial,parts}
    for suite in "$@"; do
        echo "$type [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
    done >"$folder/sources.list"
    PRIVATE_APT=(
        -o "Dir::Etc::SourceList=$folder/sources.list"
        -o "Dir::Etc::SourceParts=$folder/parts"
        -o "Dir::State::Lists=$folder/lists"
        -o "Dir::Cache=$folder/cache"
        -o "APT::Sandbox::User=$(id -un)"
    )
    apt-get "${PRIVATE_APT[@]}" -qq update --error-on=any >&2
}
