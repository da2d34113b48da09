# Each target first installs what it needs, through scripts/setup.

PREFIX ?= /usr/local
CARGO ?= cargo
# Of `make install`, the packages and `bench`: release, or dev for the unoptimised build that the demo uses.
PROFILE ?= release
# Of `make test-full`: one of the parts in testing/suites, or full for all but `quick`.
PART ?= full
# Of `make bench`: where to save the runs, an earlier such folder to compare with, and only some of the
# cases in scripts/bench.
OUT ?= bench-out
COMPARE ?=
CASES ?=

cache := $(or $(IGNITE_CACHE_DIR),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/ignite)
# Outside the clone, so that a fresh clone starts warm.
export CARGO_TARGET_DIR ?= $(cache)/target
# Finds a Rust that scripts/setup has only just installed.
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)

# Builds from a copy of the clone, so that only the crates whose content has changed are compiled.
cargo := scripts/mirror $(CARGO)
build := CARGO="$(CARGO)" scripts/mirror scripts/build
ignite := $(CARGO_TARGET_DIR)/debug/ignite
installed := $(CARGO_TARGET_DIR)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))/ignite
python := $(cache)/python/bin
root := $(DESTDIR)$(patsubst ~/%,$(HOME)/%,$(PREFIX))

.PHONY: build demo lint test test-full bench install deb rpm tarball
.NOTPARALLEL:

build:
	@scripts/setup build
	$(build) dev

demo:
	@scripts/setup demo
	$(build) dev --bin ignite
	"$(ignite)" kernel build
	scripts/demo "$(ignite)"

lint:
	@scripts/setup test
	cargo fmt --all --check
	cargo fmt --manifest-path testing/fuzz/Cargo.toml --check
	shellcheck .ci/run scripts/* examples/*/*.sh examples/*/*/*.sh packaging/p*
	scripts/check-docs
	PYTHON="$(python)/python" sh examples/python/generate.sh "$(cache)/stubs"
	"$(python)/ruff" check --no-cache examples/python
	"$(python)/ruff" format --no-cache --check examples/python
	cd examples/python && MYPYPATH="$(cache)/stubs" "$(python)/mypy" --cache-dir "$(cache)/mypy" tour.py
	$(cargo) clippy --locked --workspace --all-targets -- -D warnings
	$(cargo) clippy --locked --workspace --test '*' -- -D warnings

test: lint
	CARGO="$(CARGO)" scripts/mirror scripts/test quick

# Every test that `make test` leaves out.
test-full:
	@scripts/setup test-full
	$(if $(filter full upgrade packages,$(PART)),CARGO="$(CARGO)" scripts/releases)
	CARGO="$(CARGO)" scripts/mirror scripts/test "$(PART)"

bench:
	@scripts/setup bench
	$(build) $(PROFILE)
	"$(installed)" kernel build
	IGNITE_CACHE_DIR="$(cache)" IGNITE_BENCH_COMPARE="$(COMPARE)" scripts/bench "$(installed)-chaos" "$(OUT)" $(CASES)

install:
	@scripts/setup run
	$(build) $(PROFILE)
	scripts/install "$(installed)" "$(root)"

deb rpm tarball:
	@scripts/setup $(if $(filter rpm,$@),rpm,run)
	$(build) $(PROFILE) --bin ignite
	$(if $(filter release,$(PROFILE)),scripts/check-portable "$(installed)")
	scripts/package $@ "$(installed)" dist
