# shellcheck shell=bash
# Installing Debian's packages. For other scripts to source.

have() {
    command -v "$1" >/dev/null 2>&1
}

# Install the named packages. Fails where there is no apt-get, or no way to become root.
install_packages() {
    local as_root=()
    have apt-get || return 1
    if [[ $(id -u) != 0 ]]; then
        have sudo || return 1
        # Without a terminal, nobody can type a password.
        if [[ -t 0 ]]; then as_root=(sudo); else as_root=(sudo -n); fi
        "${as_root[@]}" true || return 1
    fi
    echo "Installing system packages: $*"
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || echo "apt-get update failed; trying the package lists as they are." >&2
    "${apt[@]}" install -y --no-install-recommends "$@" >/dev/null
}
