# A tag such as v1.2.0 publishes the wheels, the archives and the image. Started by hand, it only builds.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        include:
          - {runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu}
          - {runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu}
          - {runner: macos-15, target: aarch64-apple-darwin}
          - {runner: macos-15-intel, target: x86_64-apple-darwin}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: 2_28
          args: --release --out wheels
      - name: Install the wheel, and pack its program
        env:
          TARGET: ${{ matrix.target }}
        run: |
          python3 -m venv "$RUNNER_TEMP/venv"
          "$RUNNER_TEMP/venv/bin/pip" install --no-index wheels/*.whl
          version=$("$RUNNER_TEMP/venv/bin/crashcase" --version)
          if [ "$GITHUB_REF_TYPE" = tag ] && [ "$version" != "crashcase ${GITHUB_REF_NAME#v}" ]; then
            echo "::error::the tag is $GITHUB_REF_NAME, and the program says $version"
            exit 1
          fi
          mkdir dist
          cp wheels/*.whl dist
          tar -czf "dist/crashcase-$TARGET.tar.gz" LICENSE -C "$RUNNER_TEMP/venv/bin" crashcase
      - if: runner.os == 'Linux'
        run: '"$RUNNER_TEMP/venv/bin/crashcase" demo --once'
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist

  publish:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      attestations: write
      contents: write
      id-token: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true
      - run: |
          mkdir wheels
          cp dist/*.whl wheels
          cd dist
          sha256sum crashcase-* > SHA256SUMS
      - uses: actions/attest-build-provenance@v3
        with:
          subject-checksums: dist/SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
      - uses: pypa/gh-action-pypi-publish@release/v1
        with:
          packages-dir: wheels

  image:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      attestations: write
      contents: read
      id-token: write
      packages: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v5
        with:
          path: dist
          pattern: "*-linux-gnu"
          merge-multiple: true
      - id: name
        run: |
          echo "image=ghcr.io/${GITHUB_REPOSITORY,,}" >> "$GITHUB_OUTPUT"
          mkdir -p programs/amd64 programs/arm64
          tar -xzf dist/crashcase-x86_64-unknown-linux-gnu.tar.gz -C programs/amd64
          tar -xzf dist/crashcase-aarch64-unknown-linux-gnu.tar.gz -C programs/arm64
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - uses: docker/login-action@v3
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}
      - id: push
        uses: docker/build-push-action@v6
        with:
          context: .
          file: deploy/Dockerfile
          # In place of the stage that compiles, so that the image holds the very programs of the wheels.
          build-contexts: programs=programs
          platforms: linux/amd64,linux/arm64
          tags: ${{ steps.name.outputs.image }}:${{ github.ref_name }}
          push: true
      - uses: actions/attest-build-provenance@v3
        with:
          subject-name: ${{ steps.name.outputs.image }}
          subject-digest: ${{ steps.push.outputs.digest }}
          push-to-registry: true
