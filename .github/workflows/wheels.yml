name: wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  web:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
      - uses: mamba-org/setup-micromamba@v2
      - run: make web && npm pack ./web
      - uses: actions/upload-artifact@v5
        with:
          name: web
          path: |
            web/dist
            tabconv-*.tgz

  wheels:
    needs: web
    name: ${{ matrix.package.name }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        package:
          - { name: runtime, folder: native, untested: "" }
          # It has the same native module, and a test would install PyTorch.
          - { name: whole, folder: ., untested: "*" }
    steps:
      - uses: actions/checkout@v5
      - name: Take the page of tabconv show into the wheel
        uses: actions/download-artifact@v5
        with:
          name: web
      - name: Install MinGW-w64, since MSVC lacks the kernels' vector types
        if: runner.os == 'Windows'
        id: msys2
        uses: msys2/setup-msys2@v2
        with:
          msystem: UCRT64
          install: mingw-w64-ucrt-x86_64-gcc
      - if: runner.os == 'Windows'
        shell: bash
        env:
          MSYS2: ${{ steps.msys2.outputs.msys2-location }}
        run: printf '%s\\ucrt64\\bin\n' "$MSYS2" >> "$GITHUB_PATH"
      - run: pipx run --spec "cibuildwheel>=4,<5" cibuildwheel --config-file native/pyproject.toml ${{ matrix.package.folder }}
        env:
          CIBW_TEST_SKIP: ${{ matrix.package.untested }}
      - uses: actions/upload-artifact@v5
        with:
          name: ${{ matrix.package.name }}-${{ matrix.os }}
          path: wheelhouse/*.whl
