PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint lowest figures

demo: $(VENV)/runtime
	$(BIN)/rltphase solve si110 --out out/si110
	$(BIN)/rltphase compare out/si110 si110

test: $(VENV)/dev
	$(BIN)/pytest -n 2

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32
	$(BIN)/lint-imports

# The main job on the oldest releases that pyproject.toml allows. Give it a VENV of its own.
lowest: | $(BIN)/python
	$(BIN)/python .ci/lowest.py > $(VENV)/lowest.txt
	$(BIN)/python -m pip install --quiet --constraint $(VENV)/lowest.txt .
	$(BIN)/python .ci/main_job.py

# Every picture in the docs. Two of them need the reference data: make figures REFERENCE=folder
figures: $(VENV)/dev
	for script in overview_figure bragg_lines_figure silicon gan shipped_studies; do \
		$(BIN)/python experiments/$$script.py $(FLAGS) || exit 1; \
	done
ifdef REFERENCE
	$(BIN)/python experiments/certificates.py --reference $(REFERENCE) --part scaling $(FLAGS)
	$(BIN)/python experiments/measured.py --reference $(REFERENCE) $(FLAGS)
else
	@echo "REFERENCE is not set, so the pictures of the reference data were left as they are."
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/runtime
