IMAGE ?= larder:dev
CARGO_TARGET_DIR ?= target
# The commit of each earlier release.
RELEASES ?= 9569d11
TESTBED_HOME ?= $(HOME)/.cache/larder-testbed

built := $(abspath $(CARGO_TARGET_DIR))
scripts := $(CURDIR)/e2e/scripts
# Every command selects the same packages and features, so that nothing is compiled twice.
all := --locked --workspace --all-features
on_machine := cargo test $(all) --test local --config 'target."cfg(unix)".runner="$(scripts)/local"' --
on_cluster := cargo test $(all) --test cluster --config 'target."cfg(unix)".runner="$(scripts)/with-cluster"' --
# These two packages have the product's features and no test's, so the release build serves.
in_process := cargo test --locked --release -p larder -p larder-e2e-nodes --test nodes --

export PATH := $(TESTBED_HOME)/bin:$(PATH)
# Whole-product tests run the release binary, or the one that LARDER_BIN names. A debug build is too slow for them.
binary := $(if $(LARDER_BIN),,release)
export LARDER_BIN ?= $(built)/release/larder

.NOTPARALLEL:
.PHONY: test test-unit test-local test-cluster test-ipv6 test-upgrade test-kernels
.PHONY: soak soak-drills soak-chaos soak-local soak-faults soak-model soak-order stress fuzz planted lint release dist image push bench bench-order bench-cluster scale

# Needs root. ONLY=WORD runs the tests whose names have that word.
test: test-unit test-local test-cluster test-ipv6

# Many tests wait for a lease or a timeout, so more of them run at once than a small machine has cores.
test-unit test-local: export RUST_TEST_THREADS ?= 4

test-unit:
	cargo test --locked --workspace -- $(ONLY)

test-local: $(binary)
	$(scripts)/install-tools local
	$(on_machine) --skip soak:: --skip upgrade:: --skip bench:: $(ONLY)

# With the kubelets' folder where k0s has it. The drills use the usual one.
test-cluster: $(binary)
	$(scripts)/install-tools cluster
	LARDER_KUBELET_DIR=/var/lib/k0s/kubelet $(on_cluster) $(addprefix --skip ,drills:: bench:: ipv6:: readme:: upgrade::) $(ONLY)

# A second cluster, with only IPv6 and small disks. Larder is installed there as the README says.
test-ipv6: $(binary)
	$(scripts)/install-tools cluster
	LARDER_IPV6=1 LARDER_NODES=2 LARDER_NODE_DISK=768M $(on_cluster) --test-threads 1 ipv6::$(ONLY)

# From each earlier release to this checkout: a local cache folder, and a cluster.
test-upgrade: $(binary)
	$(scripts)/install-tools local cluster
	set -e; for commit in $(RELEASES); do \
	  LARDER_RELEASE=$$($(scripts)/release $$commit); export LARDER_RELEASE; \
	  $(on_machine) upgrade::; \
	  $(on_cluster) --nocapture upgrade::; \
	done

# The local mount under Linux 6.1 and 5.10, in QEMU. LARDER_KERNELS=6.1 runs one.
test-kernels: $(binary)
	cargo test $(all) --test local --config 'target."cfg(unix)".runner="$(scripts)/with-kernel"' -- --test-threads 1 $(or $(ONLY),kernels::)

# Much of each part is waiting, so they run in lanes. The model test takes the processor time that the others leave.
soak: $(binary)
	$(scripts)/install-tools local cluster delta
	printf '%s\n' 'soak-drills soak-chaos' 'soak-faults soak-order' soak-local soak-model | xargs -P 4 -L 1 $(MAKE)

# The README's commands over IPv4, and the cluster's long tests: crashes, cuts, upgrades, scaling and uninstalling.
soak-drills: $(binary)
	$(scripts)/install-tools cluster
	$(if $(ONLY),,$(on_cluster) --nocapture readme::)
	$(on_cluster) --nocapture --test-threads 1 --skip chaos:: $(or $(ONLY),drills::)

# Half an hour of random faults.
soak-chaos: $(binary)
	$(scripts)/install-tools cluster
	$(on_cluster) --nocapture chaos::

# 100,000 operations of fsx, every crash point, and long outages.
soak-local: $(binary)
	$(scripts)/install-tools local
	$(on_machine) --show-output --skip soak::faults:: --skip soak::stress:: --skip soak::delta:: $(or $(ONLY),soak::)

# Power cuts, flipped bits, full disks and restores, on one machine and on three.
soak-faults: $(binary)
	$(scripts)/install-tools local
	$(on_machine) --nocapture --test-threads 1 soak::faults::$(ONLY)

# stress-ng and dbench on a bucket, side by side for ten minutes.
stress: $(binary)
	$(scripts)/install-tools local stress
	$(on_machine) --nocapture soak::stress::$(ONLY)

# A million operations of the model test, on a memory file system.
soak-model:
	TMPDIR=/dev/shm LARDER_RUNS=$${LARDER_RUNS:-1000} nice $(in_process) --nocapture model::

# Every state of the bucket under a job that rotates checkpoints, and under a Delta table.
soak-order: $(binary)
	$(scripts)/install-tools local delta
	LARDER_RUNS=$${LARDER_RUNS:-200} $(in_process) --nocapture rotation::
	$(on_machine) --nocapture soak::delta::

# Each fuzz target in turn, or the one that ONLY names, for LARDER_MINUTES (10).
fuzz:
	$(scripts)/install-tools fuzz
	$(scripts)/fuzz $(ONLY)

# Edits the checkout while it runs, and leaves a binary with a bug in the target folder until the next build.
planted:
	$(scripts)/planted

lint:
	$(scripts)/install-tools lint
	python3 -B -m unittest discover --quiet e2e/layers
	python3 -B e2e/layers/check.py .
	cargo fmt --all --check
	cargo clippy $(all) --all-targets -- -D warnings
	shellcheck .ci/run $(scripts)/*
	actionlint .github/workflows/*
	ruff check --no-cache e2e/bench e2e/layers e2e/tests/local/soak
	mypy --strict --cache-dir /dev/null e2e/bench e2e/layers e2e/tests/local/soak/delta.py
	helm lint --strict charts/larder

release:
	cargo build --locked --release

# A tarball and the packaged chart, in dist/. Needs helm.
dist: release
	$(scripts)/dist $(built)/release/larder dist

image: $(binary)
	$(scripts)/image $(LARDER_BIN) $(IMAGE)

push: $(binary)
	$(scripts)/image $(LARDER_BIN) $(IMAGE) --push

# Needs root, and an otherwise idle machine. For its options: make bench ARGS=--help
ARGS ?= --runs 3
bench: $(binary)
	$(scripts)/install-tools bench
	$(scripts)/bench --larder $(LARDER_BIN) $(ARGS)

# The upload of LARDER_FILES (10,000) small files under each uploadOrder. Needs root, and an otherwise idle machine.
bench-order: $(binary)
	$(scripts)/install-tools local
	$(on_machine) --nocapture bench::

# Needs root, and 20 GiB in /var/tmp. For its options: make scale SCALE=--help
scale: $(binary)
	cargo build --locked --release --features larder-scale/rig
	$(scripts)/isolated $(built)/release/larder-scale --larder $(LARDER_BIN) $(SCALE)

# Reads in a pod and from a peer, and a pod's time to its first byte. Needs root, and an otherwise idle machine.
bench-cluster: $(binary)
	$(scripts)/install-tools cluster
	$(on_cluster) --nocapture bench::
