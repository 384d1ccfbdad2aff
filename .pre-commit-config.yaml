# Turn on with: .venv/bin/pre-commit install
repos:
  - repo: local
    hooks:
      - id: check
        name: ruff, mypy and import-linter
        entry: make check
        language: system
        pass_filenames: false
        always_run: true
