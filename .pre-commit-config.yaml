# The quick half of `make lint`, with the tools that `make test` installs. Set it up with: pre-commit install
exclude: ^tests/fixtures/
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: ruff-format, name: ruff format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - {id: clang-format, name: clang-format, entry: .venv/bin/clang-format -i, language: system, types_or: [c, c++]}
      - {id: imports, name: import-linter, entry: .venv/bin/lint-imports, language: system, pass_filenames: false}
