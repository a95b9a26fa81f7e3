# PG_CONFIG picks the server. By default it is the newest one installed.
# NO_INSTALL=1 makes each target name the tools that it lacks and fail, rather than install them.
export PG_CONFIG DESTDIR NO_INSTALL

# For the recipes that run cargo themselves. scripts/common.sh does the same for the others.
ifneq ($(filter-out 0,$(NO_INSTALL)),)
export RUSTUP_AUTO_INSTALL = 0
endif

PYTHON = target/venv/bin/python

# Where a Rust that the set-up installed will be.
export PATH := $(HOME)/.cargo/bin:$(PATH)

.PHONY: all install uninstall demo demo-flights check installcheck test test-server test-light \
	test-versions lint bench soak stress valgrind sanitize fuzz package clean

all:
	@scripts/build.sh

install:
	@scripts/install.sh

uninstall:
	@scripts/install.sh --remove

demo:
	@scripts/demo.sh

demo-flights:
	@scripts/demo.sh flights

# Against an installed extension, on the server that PGHOST, PGPORT and PGUSER name.
installcheck:
	@scripts/installcheck.sh

check: lint
	cargo test --locked --quiet -p inversions-core -p inversions-wire
	@$(MAKE) --no-print-directory test-light

# Some heavy tests depend on timing, so those have the machine to themselves.
test: all
	cargo test --locked -p inversions-core -p inversions-wire -- --show-output
ifdef ARGS
	@$(MAKE) --no-print-directory test-server
else
	@$(MAKE) --no-print-directory test-light
	@$(MAKE) --no-print-directory test-server ARGS='-m heavy'
endif

# The flights are fetched first, or each of pytest's workers would do it at once.
test-light:
	@scripts/setup.sh flights
	@$(MAKE) --no-print-directory test-server ARGS="-q -n auto -m 'not heavy' $(ARGS)"

# For example: make test-server ARGS='-k window'
test-server: all
	@scripts/setup.sh python
	$(PYTHON) -m pytest $(ARGS)

test-versions: test
	@scripts/test-versions.sh

lint:
	@scripts/lint.sh

bench: all
	@scripts/setup.sh python
	PYTHONPATH=tests $(PYTHON) -m bench $(ARGS)

soak:
	@SOAK_SECONDS=120 $(MAKE) --no-print-directory test-server ARGS='-s tests/test_soak.py'

stress:
	@STRESS_SECONDS=600 $(MAKE) --no-print-directory test-server ARGS='-s tests/test_stress.py'

valgrind:
	@scripts/setup.sh valgrind
	@UNDER_VALGRIND=1 $(MAKE) --no-print-directory test-server ARGS="-m 'not heavy' $(ARGS)"

sanitize:
	@scripts/sanitize.sh $(ARGS)

fuzz:
	@scripts/fuzz.sh

package:
	@scripts/package.sh

clean:
	rm -rf target */fuzz/target
