# Copy this to .github/workflows/, and the two files beside it to ci/muster/.
# Set the repository variables MUSTER_REPOSITORY (a git URL) and MUSTER_COMMIT (a full hash).
name: Scaling

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

jobs:
  scaling:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    env:
      MUSTER_REPOSITORY: ${{ vars.MUSTER_REPOSITORY }}
      MUSTER_COMMIT: ${{ vars.MUSTER_COMMIT }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false

      - id: cache
        uses: actions/cache@v5
        with:
          path: ~/.muster
          key: muster-${{ runner.os }}-${{ runner.arch }}-${{ vars.MUSTER_COMMIT }}

      - name: Build Muster without the cloud SDKs
        if: steps.cache.outputs.cache-hit != 'true'
        run: |
          rustup toolchain install stable --profile minimal
          cargo +stable install muster-controller --locked --no-default-features --root ~/.muster \
            --git "${MUSTER_REPOSITORY:?set this repository variable}" \
            --rev "${MUSTER_COMMIT:?set this repository variable}"

      - name: Post events, and check the provider's calls
        run: bash ci/muster/test-scaling.sh ~/.muster/bin/muster
