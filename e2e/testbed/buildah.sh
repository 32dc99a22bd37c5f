# shellcheck shell=bash
# Gives the sourcing script a scratch folder, $work, and a buildah whose storage lies in it and goes with it.

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

buildah() {
  # A mount namespace, so that even a failed build leaves nothing mounted.
  unshare --mount buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs "$@"
}
