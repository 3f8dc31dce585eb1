PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
SITE ?= build/site

.PHONY: run test lint docs

run: $(READY)
	$(BIN)/python train.py --agent task_driven

test: $(READY)
	$(BIN)/python -m pytest -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# -E reads every page afresh, since a page that is up to date would hide its warnings.
docs: $(READY)
	$(BIN)/python -m sphinx -q -E -W --keep-going -d build/doctrees docs "$(SITE)"
	@echo "Open $(SITE)/index.html"

$(READY): requirements.txt setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.txt -e .
	touch $@
