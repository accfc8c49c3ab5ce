#!/bin/sh
# Obtain the programs that the tests run, unless they are installed: scripts/tools.sh [mariadb] [mysql] [eprover]
set -eu
cd "$(dirname "$0")/.."
PATH="$PATH:/usr/sbin:/usr/local/sbin"

have() {
    for program in "$@"; do
        command -v "$program" >/dev/null || return 1
    done
}

give_up() {
    printf '%s\n' "$@" >&2
    exit 1
}

from_debian() {
    have apt-get || return 1
    as_root=
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2>/dev/null || return 1
        as_root="sudo -n"
    fi
    echo "Installing $* with apt-get"
    $as_root apt-get update -qq || true # one stale source need not stop the others
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

get_mariadb() {
    have mariadbd mariadb-install-db mariadb-dump && return
    # Unlike mariadb-server, the core package sets up no system service.
    from_debian mariadb-server-core mariadb-client || give_up \
        "The tests need MariaDB's server and client programs. Install them with one of:" \
        "  sudo apt-get install mariadb-server-core mariadb-client" \
        "  sudo dnf install mariadb-server" \
        "  brew install mariadb"
}

get_eprover() {
    have eprover && return
    from_debian eprover || give_up \
        "The tests need the E theorem prover, eprover, on PATH. Install it with one of:" \
        "  sudo apt-get install eprover" \
        "  brew install eprover"
}

get_mysql() {
    if [ -n "${BLOCKAID_MYSQLD:-}" ]; then
        [ -x "$BLOCKAID_MYSQLD" ] || give_up "BLOCKAID_MYSQLD is $BLOCKAID_MYSQLD, which is not a program."
        return
    fi
    [ -x .tools/mysql/bin/mysqld ] && return
    for conda in micromamba mamba conda; do
        if have $conda; then
            echo "Installing MySQL from conda-forge into .tools/mysql"
            $conda create --yes --quiet --prefix "$PWD/.tools/mysql" --override-channels --channel conda-forge \
                mysql-server mysql-client >/dev/null && return
        fi
    done
    give_up "These tests need MySQL 8 or newer. Either set BLOCKAID_MYSQLD to the path of its mysqld," \
        "or install micromamba, which this script uses to fetch mysql-server from conda-forge."
}

for tool in "$@"; do
    case $tool in
        mariadb | mysql | eprover) "get_$tool" ;;
        *) give_up "$0: unknown tool: $tool" ;;
    esac
done
