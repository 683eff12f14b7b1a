# Runs the README's first commands on each supported Node. .ci/run has the full checks, and needs root on Debian.
name: README

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  readme:
    name: Node ${{ matrix.node }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: ${{ matrix.node }}
          cache: npm

      - name: Install
        run: npm ci && npm install --global .

      # Both commands run until they are stopped, and must then exit with 0. With --foreground, timeout signals only once.
      - name: Run the demo
        run: |
          timeout --foreground --preserve-status 15 mproxy demo >"$RUNNER_TEMP/demo.log"
          grep 'dashboard .*PUBLISH' "$RUNNER_TEMP/demo.log"
      - name: Start the proxy
        run: |
          timeout --foreground --preserve-status 5 mproxy --target localhost:1883 --mqtt-port 1884 >"$RUNNER_TEMP/proxy.log"
          grep '"msg":"listening"' "$RUNNER_TEMP/proxy.log"

      # With CI set, a test that needs a missing system program would fail instead of skipping.
      - name: Test
        run: env --unset CI npm test
