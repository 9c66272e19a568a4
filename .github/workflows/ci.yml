# This workflow has not been run on a host. The script that it calls has been run on Linux.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is `python3`. The script finds the other as `python3.13`.
          python-version: |
            3.13
            3.11
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: bash .ci/run
