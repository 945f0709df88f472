# Each target installs what it lacks. Those that make namespaces and containers need root.
HOSTS ?= 1
ARGS ?=

# A Go that scripts/install-tools had to fetch comes first.
export PATH := $(CURDIR)/target/tools/bin:$(PATH):/usr/sbin:/sbin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env "PATH=$(PATH)")

.PHONY: build demo test bench lint

build:
	@scripts/install-tools build
	cargo build --locked --release --workspace

demo: build
	@scripts/install-tools run
	@$(AS_ROOT) target/release/slim-demo --hosts $(HOSTS)

bench: build
	@scripts/install-tools run
	@$(AS_ROOT) target/release/slim-bench $(ARGS)

test:
	@scripts/install-tools build run test
	cargo build --locked --workspace
	$(AS_ROOT) cargo test --locked --workspace --no-fail-fast -- $(ARGS)

lint:
	@scripts/install-tools build run lint
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	shellcheck .ci/run scripts/*
	/usr/bin/python3 -m flake8 tests/programs
	cd tests/programs/web && test -z "$$(gofmt -l .)" && go vet
