# A GitLab CI component. `crashcase init --ci gitlab` writes the same jobs, with these inputs filled in.
spec:
  inputs:
    package:
      description: What pip installs, such as the address of a release's wheel. The name `crashcase` on PyPI is not this project's.
    flags:
      description: For `crashcase sweep`, such as `--sentry-org acme --projects shop`.
---
# Opens a draft merge request with a failing test for each new crash, and checks each fix that is pushed to one.
# The runner must allow Docker in Docker.
.crashcase:
  image: python:3.12-bookworm
  services:
    - docker:27-dind
  variables:
    CRASHCASE_DATA_DIR: $CI_PROJECT_DIR/.crashcase/data
    DOCKER_HOST: tcp://docker:2375
    DOCKER_TLS_CERTDIR: ""
    GIT_DEPTH: "0"
  cache:
    key: crashcase
    paths: [.crashcase/data/environments, .crashcase/data/tools]
  before_script:
    - |
      pip install --quiet $[[ inputs.package ]]
  artifacts:
    when: always
    expose_as: crashcase
    paths: [crashcase.txt]

crashcase-sweep:
  extends: .crashcase
  resource_group: crashcase
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  script:
    - |
      crashcase sweep --gitlab-url "$CI_SERVER_URL" --gitlab-project "$CI_PROJECT_PATH" $[[ inputs.flags ]] | tee crashcase.txt

crashcase-check:
  extends: .crashcase
  rules:
    - if: $CI_MERGE_REQUEST_SOURCE_BRANCH_NAME =~ /^crashcase\//
  script:
    - |
      set -o pipefail
      git fetch --quiet origin refs/crashcase/cases
      git show "FETCH_HEAD:$CI_MERGE_REQUEST_SOURCE_BRANCH_NAME/evidence.json" |
        crashcase check - --repo . --base "$CI_MERGE_REQUEST_DIFF_BASE_SHA" --strict --key <(echo "$CRASHCASE_PUBLIC_KEY") |
        tee crashcase.txt
