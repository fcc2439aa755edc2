name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: .ci/run

  bounds:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make wheels test-lowest

  laptops:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest, macos-15-intel]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: python -m pip install --only-binary ":all:" --editable ".[all]" hypothesis openpyxl pytest pytest-xdist
      - name: Core tests, which need no POSIX signal, shell, batch system or browser
        run: >-
          python -m pytest -n 2
          tests/files/test_laptops.py
          tests/kernels/test_formulas.py
          tests/solvers/test_smoother.py
          tests/restoration/test_gaps.py
          tests/restoration/test_restoration.py
          tests/readers/test_decoders.py
          tests/readers/test_formats.py
          tests/readers/test_time.py
          tests/store/test_arrays.py
          tests/store/test_results.py
          tests/store/test_verify.py
          tests/pipeline/test_smooth.py
          tests/test_backend.py
          tests/test_restore_command.py
