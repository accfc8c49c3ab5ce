BIN := .venv/bin
INSTALLED := .venv/.installed
# Extra arguments for pytest, as in: make test ARGS="-k ddl"
ARGS ?=
PACKAGES := $(shell sed -n 's/^"blockaid\.[a-z_]*" = "\([a-z_]*\)"$$/\1/p' pyproject.toml)
# Goes before a command that should run the compiled build, as users do. With PLAIN=1 it runs the source as it is.
IS_PLAIN := $(filter-out 0,$(PLAIN))
COMPILED := $(if $(IS_PLAIN),,scripts/tools.sh compiler && built=$$($(BIN)/python -m harness.builds) && PYTHONPATH=$$built)
# Two processes, each with a database server of its own. The tests of one file stay together and in order.
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: help install demo lint format test test-all test-slow test-mysql test-clients test-stores test-django-orm
.PHONY: test-redmine oracle wild mutants fuzz soak bench redmine
.NOTPARALLEL:

help:
	@echo "make demo        watch the proxy guard a small calendar; needs no database"
	@echo "make test        the tests to run at every change, on a scratch MariaDB"
	@echo "make test-all    make test, then the next two"
	@echo "make test-slow   the tests that make test leaves out, on the compiled build; PLAIN=1 skips compiling"
	@echo "make test-mysql  the tests that depend on the server, on a scratch MySQL and the compiled build"
	@echo "make test-clients  compare nine client libraries directly and through the proxy, on both servers"
	@echo "make test-django-orm  run Django's own ORM tests through the proxy, under a policy that shows everything"
	@echo "make test-redmine ARGS=SOURCE  run Redmine's own functional tests in test mode, from its source tree"
	@echo "make oracle      search for leaks until 100,000 allowed reads are checked"
	@echo "make wild        search for leaks with wild statements, which is cheaper"
	@echo "make mutants     take soundness rules out, and see the oracle notice"
	@echo "make fuzz        fuzz the SQL analysis and the packet parsers"
	@echo "make redmine     run Redmine behind the proxy, on made-up data"
	@echo "make bench       run the benchmarks into .bench/; QUICK=1 for few rounds"
	@echo "make soak        a million statements on 200 connections, while solvers, the database and Redis fail"
	@echo "make test-stores  start every shared suite warm, from SQLite and from Redis"
	@echo "make lint        run ruff and mypy"
	@echo "make format      format the code"
	@echo "make install     only set up .venv, as all of the above do first"

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@scripts/venv.sh
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: $(INSTALLED)
	@$(BIN)/blockaid demo

test: $(INSTALLED)
	@scripts/tools.sh mariadb eprover redis
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: test test-slow test-mysql

test-slow: $(INSTALLED)
	@scripts/tools.sh mariadb eprover redis ruby_mysql2
	@scripts/tools.sh chromium || true  # without it, one test is skipped
	$(COMPILED) $(PYTEST) -m slow $(ARGS)

test-mysql: $(INSTALLED)
	@scripts/tools.sh mariadb mysql eprover redis
	$(COMPILED) BLOCKAID_TEST_SERVER=mysql $(PYTEST) -m both_servers $(ARGS)

test-clients: $(INSTALLED)
	@scripts/tools.sh mariadb mysql ruby_mysql2 other_clients
	$(COMPILED) BLOCKAID_TEST_CLIENTS=all BLOCKAID_TEST_SERVER=mariadb $(BIN)/pytest tests/clients/test_matrix.py $(ARGS)
	$(COMPILED) BLOCKAID_TEST_CLIENTS=all BLOCKAID_TEST_SERVER=mysql $(BIN)/pytest tests/clients/test_matrix.py $(ARGS)

oracle: $(INSTALLED)
	@scripts/tools.sh mariadb eprover
	$(COMPILED) $(BIN)/python -m tests.oracle $(ARGS)

wild: $(INSTALLED)
	@scripts/tools.sh mariadb eprover
	$(COMPILED) $(BIN)/python -m tests.oracle.wild $(ARGS)

mutants: $(INSTALLED)
	@scripts/tools.sh mariadb eprover
	$(BIN)/python -m tests.oracle.mutants $(ARGS)

FUZZ_SECONDS ?= 90
fuzz: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt atheris
	$(BIN)/python -m tests.fuzz sql $(FUZZ_SECONDS)
	$(BIN)/python -m tests.fuzz batches $(FUZZ_SECONDS)
	$(BIN)/python -m tests.fuzz packets $(FUZZ_SECONDS)

redmine: $(INSTALLED)
	@$(BIN)/python -m examples.redmine $(ARGS)

bench: $(INSTALLED)
	@scripts/tools.sh mariadb eprover mariadb_headers haproxy chromium $(if $(IS_PLAIN),,compiler)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python -m bench $(if $(filter-out 0,$(QUICK)),--quick) $(if $(IS_PLAIN),--plain) $(ARGS)

test-django-orm: $(INSTALLED)
	@scripts/tools.sh mariadb eprover
	$(COMPILED) $(BIN)/python -m tests.frameworks.django_orm $(ARGS)

test-redmine: $(INSTALLED)
	@scripts/tools.sh eprover
	$(COMPILED) $(BIN)/python -m tests.frameworks.redmine $(ARGS)

soak: $(INSTALLED)
	@scripts/tools.sh mariadb redis
	$(COMPILED) $(BIN)/python -m tests.proxy.lifecycle.soak $(ARGS)

test-stores: $(INSTALLED)
	@scripts/tools.sh mariadb eprover redis
	$(COMPILED) BLOCKAID_TEST_STORES=all $(BIN)/pytest tests/proxy/lifecycle/test_corpus.py $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p .mypy_links/blockaid
	@for package in $(PACKAGES); do ln -sfn ../../$$package .mypy_links/blockaid/$$package; done
	$(BIN)/mypy --strict -p blockaid -p blockaid_django -p harness -p examples -p bench
	$(BIN)/mypy --strict setup.py

format: $(INSTALLED)
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
