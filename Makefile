# Each target installs what it needs, and says so first. Pass options in ARGS:
#   make interop ARGS='-k kamailio'      make compare ARGS='--help'

BUILD_PACKAGES := build-essential libsctp-dev
TEST_PACKAGES := redis-server iproute2 mount openssl freediameterd freediameter-extensions
RELAY_PACKAGES := iproute2 mount openssl freediameterd freediameter-extensions erlang-base erlang-diameter erlang-dev
INTEROP_PACKAGES := tshark sip-tester prometheus chromium chromium-driver systemd dnsmasq-base
INTEROP_PACKAGES += kamailio kamailio-ims-modules kamailio-presence-modules
COMPARE_PACKAGES := haproxy redis-server liburing-dev
PACKAGING_PACKAGES := lintian man-db systemd buildah prometheus iproute2 mount

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
PYTHON := target/venv/bin/python
ISOLATED_PYTHON := PYTHONPATH=tools:benches tools/isolated $(PYTHON)
BINARY = $(or $(DIAGATE),$(TARGET)/release/diagate)
SCRIPTS = $(shell grep -rlE '^.!.*\b(ba)?sh$$' .ci tools tests benches packaging)

.PHONY: demo test interop compare instructions soak deb image image-files packages release fuzz dashboards lint build-packages python
.NOTPARALLEL:

demo: build-packages
	cargo run --release --locked -- demo $(ARGS)

test: build-packages
	@tools/need $(TEST_PACKAGES)
	cargo test --locked $(ARGS)
	cargo test --locked --test sctp --config 'target."cfg(all())".runner = ["tools/with-sctp", "tools/isolated"]' $(ARGS)

# Set DIAGATE to test, measure or package a binary that is already built.
interop: build-packages python
	@tools/need $(RELAY_PACKAGES) $(INTEROP_PACKAGES)
	$(if $(DIAGATE),,cargo build --locked)
	DIAGATE=$(or $(DIAGATE),$(TARGET)/debug/diagate) $(ISOLATED_PYTHON) -m pytest -c tools/pyproject.toml --rootdir . tests/interop $(ARGS)

release: build-packages
	$(if $(DIAGATE),,cargo build --release --locked)

compare: release python
	@tools/need $(RELAY_PACKAGES) $(COMPARE_PACKAGES)
	@tools/with-sctp true  # it may have a kernel to fetch, which it could not do in isolation
	DIAGATE=$(BINARY) $(ISOLATED_PYTHON) -m compare $(ARGS)

instructions: build-packages
	@tools/need valgrind
	cargo bench --locked --bench instructions

dashboards: python
	$(PYTHON) -B grafana/source/dashboards.py grafana/dashboards

soak: release python
	@tools/need iproute2 mount
	DIAGATE=$(BINARY) $(ISOLATED_PYTHON) -m soak $(ARGS)

deb: release
	@tools/need debhelper
	packaging/build-deb $(BINARY) target/deb

image-files: release
	rm -rf target/image && mkdir -p target
	packaging/container/assemble $(BINARY) target/image

image: image-files
	@tools/need buildah
	buildah build --file packaging/container/Containerfile --build-arg FILES=prebuilt --tag diagate $(ARGS) .

# It takes root to install the package, even in a copy of the machine.
packages: deb image-files
	@tools/need $(PACKAGING_PACKAGES)
	@tools/need --python packaging/tests/requirements.txt target/packaging-venv
	$(if $(filter 0,$(shell id -u)),,sudo) env DIAGATE=$(BINARY) DIAGATE_DEB="$$(echo target/deb/*.deb)" PYTHONPATH=tools \
	  tools/isolated target/packaging-venv/bin/python -B -m pytest -c tools/pyproject.toml --rootdir . packaging/tests $(ARGS)

# The parsers are safe Rust, so they need no sanitizer, and cargo-fuzz then needs no nightly compiler.
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard fuzz/targets/*.rs)))
FUZZ_SECONDS ?= 600
CARGO_FUZZ ?= target/tools/bin/cargo-fuzz

fuzz: build-packages $(CARGO_FUZZ)
	for target in $(FUZZ_TARGETS); do \
	  $(CARGO_FUZZ) run --sanitizer none --codegen-units 16 $$target -- -max_total_time=$(FUZZ_SECONDS) -timeout=20 -len_control=10 $(ARGS) || exit; \
	done

target/tools/bin/cargo-fuzz:
	@echo "need: installing cargo-fuzz in target/tools"
	cargo install cargo-fuzz --version 0.13.2 --locked --debug --root target/tools

lint: build-packages python
	@tools/need shellcheck
	cargo fmt --check
	shellcheck $(SCRIPTS)
	$(PYTHON) -m ruff format --config tools/pyproject.toml --check .
	$(PYTHON) -m ruff check --config tools/pyproject.toml .
	$(PYTHON) -m mypy --config-file tools/pyproject.toml tools tests benches packaging grafana/source
	cargo clippy --locked -- -D warnings  # alone, since the tests' `internals` feature hides dead code
	cargo clippy --locked --all-targets --test sctp -- -D warnings
	cargo clippy --locked --all-targets --no-default-features -- -D warnings

build-packages:
	@tools/need $(BUILD_PACKAGES)

python:
	@tools/need --python
