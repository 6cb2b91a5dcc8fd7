# Opens a draft pull request with a failing test for each new crash, and checks each fix that is pushed to one.
name: crashcase

on:
  schedule:
    - cron: "17 * * * *"
  workflow_dispatch:
  pull_request:

env:
  CRASHCASE_PACKAGE: ${{ vars.CRASHCASE_PACKAGE }}

jobs:
  sweep:
    if: github.event_name != 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    concurrency: crashcase
    permissions:
      contents: write
      pull-requests: write
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/cache@v4
        with:
          path: |
            ~/.local/share/crashcase/environments
            ~/.local/share/crashcase/tools
          key: crashcase-${{ hashFiles('**/*.lock', '**/requirements*.txt', '**/pyproject.toml') }}
          restore-keys: crashcase-
      - shell: bash
        env:
          CRASHCASE_MASTER_KEY: ${{ secrets.CRASHCASE_MASTER_KEY }}
          SENTRY_AUTH_TOKEN: ${{ secrets.SENTRY_AUTH_TOKEN }}
          GITHUB_TOKEN: ${{ github.token }}
        run: |
          pipx install $[[ inputs.package ]]
          crashcase sweep $[[ inputs.flags ]] | sed 's/^/    /' | tee -a "$GITHUB_STEP_SUMMARY"

  check:
    if: startsWith(github.head_ref, 'crashcase/')
    runs-on: ubuntu-latest
    timeout-minutes: 30
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
      - shell: bash
        env:
          PUBLIC_KEY: ${{ vars.CRASHCASE_PUBLIC_KEY }}
        run: |
          pipx install $[[ inputs.package ]]
          git fetch --quiet origin refs/crashcase/cases
          git show "FETCH_HEAD:$GITHUB_HEAD_REF/evidence.json" |
            crashcase check - --repo . --base HEAD^ --strict --key <(echo "$PUBLIC_KEY") |
            sed 's/^/    /' | tee -a "$GITHUB_STEP_SUMMARY"
