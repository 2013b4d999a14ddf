PYTHON ?= python3

.PHONY: demo test test-oldest lint docs figures benchmark validation

demo: .venv/.core
	.venv/bin/python examples/demo.py

test: .venv/.test
	.venv/bin/python -m pytest -n auto --dist worksteal

# pip takes too long to solve for old versions, and a new pyarrow does not import under NumPy 1.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet uv
	.venv-oldest/bin/uv pip install --quiet --python .venv-oldest --constraint .venv-oldest/floors.txt --editable '.[test]' 'pyarrow<18'
	.venv-oldest/bin/python -m pytest -n auto --dist worksteal

lint: .venv/.lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/.docs
	.venv/bin/mkdocs build --strict

# The pictures that the README and the tutorial show.
figures: .venv/.core
	.venv/bin/python docs/build.py

benchmark: .venv/.core
	.venv/bin/python -m benchmarks.speed $(ARGS)

validation: .venv/.core
	.venv/bin/python -m benchmarks.validation $(ARGS)

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable .
	touch $@

.venv/.test .venv/.lint .venv/.docs: .venv/.%: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --editable '.[$*]'
	touch $@
