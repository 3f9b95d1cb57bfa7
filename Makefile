PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard nerfstudio_relight/cpu/*.cpp nerfstudio_relight/cpu/*.h nerfstudio_relight/include/*.h)

.PHONY: install demo test bench

install: .venv/installed

.venv/installed: pyproject.toml CMakeLists.txt $(KERNELS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --disable-pip-version-check --editable '.[test]'
	touch $@

demo: install
	$(BIN)/ns-relight demo

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

bench: install
	$(BIN)/python -m benchmarks
