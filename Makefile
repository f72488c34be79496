# The three generations of Sionna share an import name, so each has its own environment.
PYTHON ?= python3
# Packages are byte-compiled on first import, not all at install.
unexport PYTHONDONTWRITEBYTECODE
# glibc would hand large blocks back after each use, and faulting them in again is slow.
KEEP_MEMORY = MALLOC_MMAP_THRESHOLD_=1073741824 MALLOC_TRIM_THRESHOLD_=1073741824
# The tests need neither Triton's line numbers nor Inductor's trial builds for each vector unit.
COMPILE_LESS = TRITON_DISABLE_LINE_INFO=1 TORCHINDUCTOR_VEC_ISA_OK=0
PYTEST = $(KEEP_MEMORY) $(COMPILE_LESS) OMP_NUM_THREADS=1 $(<D)/bin/pytest -q

.PHONY: demo docs install test test-quick test-widths test-sionna2 test-sionna1 test-sionna0 kernels lint

# A results/demo with perfect CSI is a run of another scenario, and is kept beside the new one.
demo: .venv/installed
	@if grep -sL adaptive results/demo/scenario.json | grep -q .; then \
		mv -v results/demo "$$(mktemp -u results/demo-perfect-csi-XXX)"; fi
	.venv/bin/pjadmm run demo --out results/demo

# Any warning is an error, such as that of a broken link.
docs: .venv/installed
	.venv/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/index.html"

install: .venv/installed .venv-sionna1/installed .venv-sionna0/installed

test:
	$(MAKE) -j3 --output-sync install
	$(MAKE) -j2 --output-sync --keep-going test-sionna2 test-sionna1 test-sionna0 test-widths

# The large kernels are compiled first and side by side, so that no test process waits for them.
kernels: .venv/installed
	.venv/bin/python -c 'from pjadmm.receivers.detection.cpu.kernel import compiled; compiled(8)' & \
	.venv/bin/python -c 'from pjadmm.receivers.detection.cpu.kernel import compiled; compiled(4)' && wait $$!
	.venv/bin/python -c 'from pjadmm.receivers.ldpc.cpu.kernel import compiled; compiled(4)'

test-sionna2: .venv/installed kernels
	$(PYTEST) -n 2 --dist worksteal
	PJADMM_PRETEND_GPUS=1 $(PYTEST) -n 2 --dist worksteal tests/devices

# Compiling is most of these runs, so LLVM optimises less, into a cache that nothing else reads.
test-widths: .venv/installed
	NUMBA_OPT=1 NUMBA_CACHE_DIR=build/widths PJADMM_VECTOR_BYTES=32 $(PYTEST) tests/widths
	NUMBA_OPT=1 NUMBA_CACHE_DIR=build/widths PJADMM_VECTOR_BYTES=16 $(PYTEST) tests/widths

# What needs no Triton, no compiler of graphs, no second process and no long simulation
QUICK = $(addprefix tests/receivers/test_,$(addsuffix .py, reference backends singular ofdm demapper \
	estimator fast_blocks fixed_point interfaces later_rounds receiver sharing valid)) \
	tests/scenarios/test_loading.py tests/links/test_channel_file.py tests/links/test_bad_channel_files.py

test-quick: .venv/installed kernels
	$(PYTEST) -n 2 --dist worksteal -k 'not (triton or compile or cuda)' $(QUICK)

# These also run the Torch module, to compare with it. Whether TensorFlow uses oneDNN depends on
# the CPU, so both settings are tested.
test-sionna1 test-sionna0: test-%: .venv-%/installed kernels
	TF_ENABLE_ONEDNN_OPTS=1 $(PYTEST)
	TF_ENABLE_ONEDNN_OPTS=0 $(PYTEST) tests/keras/test_kernels.py

# mypy and import-linter see the three folders under the name that they install as.
lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	mkdir -p build/mypy/pjadmm
	ln -sfn ../../../package/__init__.py build/mypy/pjadmm/__init__.py
	for part in receivers links scenarios; do ln -sfn ../../../$$part build/mypy/pjadmm/$$part; done
	cd build/mypy && ../../.venv/bin/mypy --config-file ../../pyproject.toml pjadmm ../../examples/*.py ../../docs/*.py
	cd build/mypy && ../../.venv/bin/lint-imports --no-cache ../../pyproject.toml

# uv unpacks several times faster, but only pip knows the user's own index and build of Torch.
FILL = .venv/bin/uv pip install --quiet --python $(@D)/bin/python -r $< -e . \
	|| .venv/bin/pip --python $(@D)/bin/python install --quiet --no-compile -r $< -e .

.venv/started: requirements/sionna2.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --no-deps -c $< uv torch
	touch $@

.venv/installed: requirements/sionna2.txt pyproject.toml .venv/started
	$(FILL)
	touch $@

.venv-%/installed: requirements/%.txt pyproject.toml | .venv/installed
	$(PYTHON) -m venv --without-pip $(@D)
	$(FILL)
	touch $@
