name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
    inputs:
      gpu:
        description: Also test on a self-hosted runner that has the label "gpu"
        type: boolean
        default: false
      cuda:
        description: The extra that matches that runner's driver
        type: choice
        options: [cuda12, cuda13]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  cpu:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11" # the oldest supported, for which the lowest dependencies have wheels
      - run: .ci/run

  gpu:
    if: inputs.gpu
    runs-on: [self-hosted, linux, gpu]
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - name: Install into a fresh environment
        env:
          CUDA: ${{ inputs.cuda }}
        run: |
          python -m venv "$RUNNER_TEMP/venv"
          "$RUNNER_TEMP/venv/bin/pip" install -e ".[test,$CUDA]"
          echo "$RUNNER_TEMP/venv/bin" >>"$GITHUB_PATH"
      - run: pytest -m gpu
      - run: gpucluster doctor --json
        if: ${{ !cancelled() }}
