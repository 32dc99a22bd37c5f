# shellcheck shell=bash disable=SC2034
# Gives the sourcing script $cache, the folder that keeps what is made once for a machine, and helpers that fill it.

cache=${OZONE_BUILD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ozone-rs}

# Prints a short digest of the given files. In a folder's name, it makes a changed recipe run again.
digest_of() {
  cat "$@" | sha256sum | cut -c1-12
}

# Waits until no other script holds the lock for the path $1, and holds it until this script ends.
lock() {
  mkdir -p "$(dirname "$1")"
  exec 9>"$1.lock"
  flock 9
}

# make_folder DIR COMMAND... runs the command in an empty folder, which becomes DIR only if the command succeeds.
make_folder() {
  local dir=$1
  shift
  rm -rf "$dir.partial"
  mkdir -p "$dir.partial"
  (cd "$dir.partial" && "$@" >&2) && mv "$dir.partial" "$dir"
}
