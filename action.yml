name: crashcase
description: Opens draft pull requests with failing tests for new crashes, or checks the fix on such a pull request.

inputs:
  command:
    description: "`sweep` on a schedule, or `check` on a pull request. Both need a checkout with `fetch-depth: 0`."
    default: sweep
  package:
    description: What pipx installs, such as the address of a release's wheel. The name `crashcase` on PyPI is not this project's.
    required: true
  flags:
    description: More for the command, such as `--sentry-org acme --projects shop`.
    default: ""
  public-key:
    description: For `check`, the output of `crashcase key public`.
    default: ""

runs:
  using: composite
  steps:
    - uses: actions/cache@v4
      with:
        path: |
          ~/.local/share/crashcase/environments
          ~/.local/share/crashcase/tools
        key: crashcase-${{ hashFiles('**/*.lock', '**/requirements*.txt', '**/pyproject.toml') }}
        restore-keys: crashcase-
    - shell: bash
      env:
        COMMAND: ${{ inputs.command }}
        PACKAGE: ${{ inputs.package }}
        FLAGS: ${{ inputs.flags }}
        PUBLIC_KEY: ${{ inputs.public-key }}
      run: |
        pipx install "$PACKAGE"
        read -ra flags <<< "$FLAGS"
        case $COMMAND in
          sweep) crashcase sweep "${flags[@]}" ;;
          check)
            git fetch --quiet origin refs/crashcase/cases
            git show "FETCH_HEAD:$GITHUB_HEAD_REF/evidence.json" |
              crashcase check - --repo . --base HEAD^ --strict --key <(echo "$PUBLIC_KEY") "${flags[@]}" ;;
          *) echo "The command must be sweep or check."; exit 2 ;;
        esac | sed 's/^/    /' | tee -a "$GITHUB_STEP_SUMMARY"
