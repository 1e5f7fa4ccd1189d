# Sourced by the other scripts. `environment EXTRAS` makes or refreshes .venv, and puts it on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

environment() {
    local extras=$1 venv=${READER_CTL_VENV:-$root/.venv} python
    if [ ! -x "$venv/bin/pip" ]; then
        for python in ${PYTHON:-} python3 python3.14 python3.13 python3.12 python3.11 ""; do
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        if [ -z "$python" ]; then
            echo "reader-ctl needs Python 3.11 or later; set PYTHON to one." >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    local stamp=$venv/installed-${extras:-core}.toml
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing into $venv" >&2
        "$venv/bin/pip" install --quiet --disable-pip-version-check \
            --editable "$root${extras:+[$extras]}" >&2
        cp "$root/pyproject.toml" "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}

# Installs those of these Debian packages that are missing, or names them if it may not.
system_packages() {
    local missing=() package
    for package in "$@"; do
        dpkg -s "$package" >/dev/null 2>&1 || missing+=("$package")
    done
    if [ ${#missing[@]} = 0 ]; then
        return
    elif [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    else
        echo "Some tests need these packages, or their like: sudo apt-get install ${missing[*]}" >&2
    fi
}
