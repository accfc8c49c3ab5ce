#!/bin/sh
# Obtain the programs that the tests run, unless they are installed: scripts/tools.sh [mariadb] [mysql] [eprover] [rails] [redmine]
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
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y -qq \
        --no-install-recommends "$@" >/dev/null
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

get_rails() {
    /usr/bin/ruby -e '%w[rails mysql2 redis minitest].each { |name| gem name }' 2>/dev/null && return
    from_debian ruby-rails ruby-mysql2 ruby-redis ruby-minitest || give_up \
        "The Rails client's tests need Debian's Rails. Install it with:" \
        "  sudo apt-get install --no-install-recommends ruby-rails ruby-mysql2 ruby-redis ruby-minitest"
}

get_devise() {
    /usr/bin/ruby -e 'gem "devise"; gem "bcrypt"' 2>/dev/null || from_debian ruby-devise ruby-bcrypt || give_up \
        "The tests of Rails logins need Debian's ruby-devise and ruby-bcrypt."
}

get_redmine() {
    [ -d /usr/share/redmine/app ] && /usr/bin/ruby -e 'gem "mysql2"; gem "puma"' 2>/dev/null && return
    # With no instances named, the package touches no database.
    no_instances="redmine redmine/current-instances string "
    if [ ! -d /usr/share/redmine/app ] && have debconf-set-selections; then
        echo "$no_instances" | $([ "$(id -u)" = 0 ] || echo sudo -n) debconf-set-selections || true
    fi
    from_debian redmine redmine-mysql puma dbconfig-no-thanks || give_up \
        "The example needs Debian 12's Redmine. Install it with:" \
        "  echo '$no_instances' | sudo debconf-set-selections" \
        "  sudo apt-get install --no-install-recommends redmine redmine-mysql puma dbconfig-no-thanks"
}

get_mariadb_headers() {
    have cc pkg-config && { pkg-config --exists libmariadb || pkg-config --exists mysqlclient; } && return
    from_debian gcc pkg-config libmariadb-dev python3-dev || give_up \
        "Building mysqlclient needs a C compiler, pkg-config and MariaDB's client headers. Install them with one of:" \
        "  sudo apt-get install gcc pkg-config libmariadb-dev python3-dev" \
        "  brew install pkg-config mariadb-connector-c"
}

get_compiler() {
    headers='import pathlib, sys, sysconfig; sys.exit(not pathlib.Path(sysconfig.get_path("include"), "Python.h").exists())'
    have cc && .venv/bin/python -c "$headers" && return
    from_debian gcc libc6-dev python3-dev || give_up \
        "Compiling the hit path needs a C compiler and Python's headers. Pass PLAIN=1 to make, or install them with one of:" \
        "  sudo apt-get install gcc libc6-dev python3-dev" \
        "  xcode-select --install"
}

get_redis() {
    have redis-server || from_debian redis-server || give_up "The cache tests need redis-server on PATH."
}

get_ruby_mysql2() {
    ruby -e 'require "mysql2"' 2>/dev/null || from_debian ruby ruby-mysql2 || give_up \
        "The client tests need Ruby and its mysql2 gem."
}

get_other_clients() {
    { have php && php -m | grep -q pdo_mysql; } || from_debian php-cli php-mysql || give_up \
        "The client tests need PHP with pdo_mysql."
    have javac || from_debian default-jdk-headless || give_up "The client tests need a JDK."
    [ -n "${BLOCKAID_JDBC_CLASSPATH:-}" ] ||
        { [ -f /usr/share/java/mariadb-java-client.jar ] && [ -f /usr/share/java/jna-platform.jar ]; } ||
        from_debian libmariadb-java libjna-platform-java || give_up \
        "The client tests need MariaDB Connector/J and JNA. Set BLOCKAID_JDBC_CLASSPATH to their jars."
    have npm || from_debian nodejs npm || give_up "The client tests need Node.js and npm."
    [ -d .tools/node/node_modules/mysql2 ] || npm install --silent --no-package-lock --prefix .tools/node mysql2@3
}

get_haproxy() {
    have haproxy || from_debian haproxy || give_up "The benchmarks need haproxy on PATH."
}

get_chromium() {
    have chromium chromedriver || from_debian chromium chromium-driver || give_up \
        "The benchmarks need chromium and chromedriver on PATH."
}

for tool in "$@"; do
    case $tool in
        mariadb | mysql | eprover) "get_$tool" ;;
        rails | devise | redmine) "get_$tool" ;;
        mariadb_headers | redis | ruby_mysql2 | other_clients) "get_$tool" ;;
        haproxy | chromium | compiler) "get_$tool" ;;
        *) give_up "$0: unknown tool: $tool" ;;
    esac
done
