# Each target first installs what it needs, through scripts/setup.

PREFIX ?= /usr/local
CARGO ?= cargo
# Of `make install`: release, or dev for the unoptimised build that the demo and the tests share.
PROFILE ?= release

cache := $(or $(IGNITE_CACHE_DIR),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/ignite)
# Outside the clone, so that a fresh clone starts warm.
export CARGO_TARGET_DIR ?= $(cache)/target
# Finds a Rust that scripts/setup has only just installed.
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)

ignite := $(CARGO_TARGET_DIR)/debug/ignite
installed := $(CARGO_TARGET_DIR)/$(if $(filter dev,$(PROFILE)),debug,$(PROFILE))/ignite
root := $(DESTDIR)$(patsubst ~/%,$(HOME)/%,$(PREFIX))

.PHONY: build demo lint test install
.NOTPARALLEL:

build:
	@scripts/setup build
	$(CARGO) build --locked --workspace

demo:
	@scripts/setup demo
	$(CARGO) build --locked --workspace
	"$(ignite)" kernel build
	scripts/demo "$(ignite)"

lint:
	@scripts/setup test
	cargo fmt --all --check
	shellcheck .ci/run scripts/*
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings

test: lint build
	"$(ignite)" kernel build
	scripts/images busybox configured no-shell redis nginx postgres
	$(CARGO) test --locked --workspace --no-fail-fast

install:
	@scripts/setup run
	$(CARGO) build --locked --workspace --profile $(PROFILE)
	scripts/install "$(installed)" "$(root)"
