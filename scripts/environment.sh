# Sourced by the scripts beside it: install what is missing, and nothing else.
# shellcheck shell=bash

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"
cd "$root" || exit 1

say() { printf '%s\n' "$*" >&2; }

apt_install() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    say "Installing with apt: $*"
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}

debian_mirror() {
    local mirror
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    [ -n "$mirror" ] || { say "apt has no Debian mirror. Run apt-get update first."; return 1; }
    printf '%s\n' "$mirror"
}

pip_certificate() { printf %s "${PIP_CERT:-$(python3 -m pip config get global.cert 2>/dev/null || true)}"; }

# pip_settings [CERTIFICATE]: a pip.conf with this machine's package index, and its certificate under that path.
pip_settings() {
    local index=${PIP_INDEX_URL:-$(python3 -m pip config get global.index-url 2>/dev/null || true)}
    echo '[global]'
    [ -z "$index" ] || printf 'index-url = %s\n' "$index"
    [ -z "$1" ] || [ -z "$(pip_certificate)" ] || printf 'cert = %s\n' "$1"
}

# need_r PACKAGE...: R itself, and these R packages.
need_r() {
    if ! command -v Rscript >/dev/null; then
        if ! command -v apt-get >/dev/null; then
            say "R was not found. Install R 4.2 or later, then run this again:"
            say "  macOS: brew install r      Fedora: sudo dnf install R-devel      Arch: sudo pacman -S r"
            exit 1
        fi
        apt_install r-base-core
    fi
    local missing
    missing=$(Rscript --no-init-file --default-packages=NULL \
        -e 'for (p in commandArgs(TRUE)) if (!nzchar(system.file(package = p))) cat(p, "")' "$@")
    [ -n "$missing" ] || return 0
    if ! command -v apt-get >/dev/null; then
        say "Some R packages are missing. Run this, then run the script again:"
        say "  Rscript -e 'install.packages(commandArgs(TRUE))' $missing"
        exit 1
    fi
    local name packages=()
    for name in $missing; do packages+=("r-cran-$(printf %s "$name" | tr '[:upper:]' '[:lower:]')"); done
    apt_install "${packages[@]}"
}

need_test_tools() {
    need_r lme4 MASS HSAUR3 mlmRev emmeans haven geepack
    command -v git >/dev/null || apt_install git
}

# rpy2 is compiled against R's and Python's headers.
need_build_tools() {
    command -v apt-get >/dev/null || return 0
    local name wanted=(r-base-dev libtirpc-dev libffi-dev) missing=()
    case $(command -v "$python" || echo /usr/bin/python3) in
        /usr/bin/python3 | /bin/python3) wanted+=(python3-venv python3-dev) ;;
    esac
    for name in "${wanted[@]}"; do
        dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing+=("$name")
    done
    [ ${#missing[@]} = 0 ] || apt_install "${missing[@]}"
}

# need_python EXTRAS: the package, editable, with these extras, in .venv.
need_python() {
    local python=${PYTHON:-python3} r_version stamp
    local built_from=(pyproject.toml hatch_build.py pylme4gm/likelihood/quadrature/kernel.c)
    r_version=$(R --version | sed -n 1p)
    stamp="$venv/.installed-$1-$(printf %s "$root $r_version" | cat - "${built_from[@]}" | cksum | cut -d' ' -f1)"
    [ -e "$stamp" ] && compgen -G 'pylme4gm/likelihood/quadrature/kernel-*.so' >/dev/null && return 0
    need_build_tools
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        say "Python 3.11 or later is needed. Name one, as in: PYTHON=python3.12 $0"
        exit 1
    fi
    # An rpy2 built for another R will not load this one.
    if [ -e "$venv/.r-version" ] && [ "$(cat "$venv/.r-version")" != "$r_version" ]; then
        "$venv/bin/python" -m pip uninstall --quiet --yes rpy2 rpy2-rinterface rpy2-robjects >&2
        export PIP_NO_CACHE_DIR=1
    fi
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    say "Installing pylme4gm[$1] into .venv"
    "$venv/bin/python" -m pip install --quiet --editable ".[$1]" >&2
    printf '%s\n' "$r_version" >"$venv/.r-version"
    touch "$stamp"
}
