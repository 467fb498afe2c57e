# `make lint` holds the linters' versions, so a commit gets the same checks as CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rule
        entry: make lint
        language: system
        files: (\.py|pyproject\.toml|requirements-lint\.txt)$
        pass_filenames: false
