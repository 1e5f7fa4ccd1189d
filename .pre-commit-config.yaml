# The checks of .ci/run but the tests, from the project's own environment so that versions agree.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import rules
        entry: scripts/lint
        language: script
        pass_filenames: false
        types_or: [python, toml]
