name: Weekly

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  long:
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: every position of the sweep
            command: SCOPEPOOL_SEEDS=10 cargo test --locked --package conformance --test sweep
          - name: the property tests with more seeds
            command: SCOPEPOOL_SEEDS=500 cargo test --locked --all-features --test suite
          - name: the READMEs' programs from a git URL
            command: .ci/outside-project git
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install --no-self-update --profile default 1.95 && rustup default 1.95
      - run: .ci/install test
      - run: ${{ matrix.command }}
