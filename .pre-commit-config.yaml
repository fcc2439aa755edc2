# `make hooks` installs these. They use the tools in .venv, so they fetch nothing and agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(rnsgp_pipe|benchmarks|pipelines)/.*\.pyi?$
        pass_filenames: false
      - id: layers-and-links
        name: layers and links
        entry: .venv/bin/python -m pytest -q tests/test_layers.py tests/test_docs.py::test_links_lead_somewhere
        language: system
        files: \.(py|md)$
        pass_filenames: false
