PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test benchmark figures

demo: .venv/.base
	$(BIN)/controlsim run reformer-mpc-vs-pi

test: .venv/.test
	$(BIN)/python -m pytest -n auto

benchmark: .venv/.base
	$(BIN)/python -m benchmarks $(TOPICS)

figures: .venv/.base
	$(BIN)/python -m controlsim.studies.gallery

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# One stamp for each extra, such as .venv/.test
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ .venv/.base
