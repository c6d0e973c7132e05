name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # PyPI's torch for Linux is the CUDA build, several GB. To install the CPU build instead, set
  # the repository variable TORCH_CPU_INDEX to the address of PyTorch's index of CPU wheels.
  PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_CPU_INDEX }}
  # A pull request adds cells and leaves the committed pages alone, so that two never conflict.
  PYTEST_ADDOPTS: ${{ github.event_name == 'pull_request' && '-m "not slow and not committed_views"' || '' }}

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Let Chromium build its sandbox, which Ubuntu 24.04 allows only to root
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: bash .ci/run
      - name: Show the gate's verdicts
        if: always()
        run: test ! -f runs/ci/comparison.md || cat runs/ci/comparison.md >> "$GITHUB_STEP_SUMMARY"

  # The newest JAX, NumPy and SciPy are released only for recent Pythons.
  versions:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { dependencies: lowest, python: "3.11" }
          - { dependencies: newest, python: "3.13" }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Let Chromium build its sandbox, which Ubuntu 24.04 allows only to root
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: make test-${{ matrix.dependencies }}

  platforms:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install --constraint constraints.txt .
      - run: dsbbench list
      - run: dsbbench doctor

  # Times mean nothing across machines, so base and head run one after the other on one runner.
  speed:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
        with:
          ref: ${{ github.event.pull_request.base.sha }}
          path: base
      - uses: actions/checkout@v6
        with:
          path: head
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make -C base bench
      - run: make -C head bench
      - run: head/.venv/bin/dsbbench compare base/runs/bench.json head/runs/bench.json --out .
      - name: Show the verdicts
        if: always()
        run: test ! -f comparison.md || cat comparison.md >> "$GITHUB_STEP_SUMMARY"
