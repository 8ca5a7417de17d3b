name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  stage:
    strategy:
      fail-fast: false
      matrix:
        stage: [lint, minimum-rust, races, test, examples, servers, outside]
    name: ${{ matrix.stage }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          # The stored formats are checked against earlier commits.
          fetch-depth: 0
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: rustup toolchain install --no-self-update --profile default 1.95 && rustup default 1.95
      - run: .ci/install "$STAGE"
        env:
          STAGE: ${{ matrix.stage }}
      - run: '".ci/$STAGE"'
        env:
          STAGE: ${{ matrix.stage }}

  compose:
    name: the suite against compose.yaml
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker compose up --detach --wait
      - run: cargo test --locked
        env:
          DATABASE_URL: postgres://postgres:postgres@127.0.0.1:54329/postgres

  container:
    name: the harness's own container
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - name: Hide the runner's PostgreSQL, which the harness would prefer
        run: sudo mv /usr/lib/postgresql /usr/lib/hidden-postgresql
      - run: cargo run --locked --example transfer
      - name: See that it has used the image
        run: docker image inspect postgres:18 --format '{{.Id}}'
      - run: cargo test --locked

  build:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    name: a build on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: rustup update --no-self-update stable
      - run: cargo build --locked --all-features --package scopepool --package scopepool-sqlx --package scopepool-diesel
