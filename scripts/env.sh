# Sourced by the other scripts: where builds and tools are kept, outside the checkout.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
cache=${XDG_CACHE_HOME:-$HOME/.cache}/edgehost
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}
# The plugins may be built by another compiler, so they get a folder of their own.
export EDGEHOST_PLUGIN_TARGET=$cache/target-plugins
export PATH=$cache/venv/bin:$cache/tools/bin:$cache/programs/bin:$PATH:/usr/sbin

fail() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

# Installs Debian packages, or says which to install.
need_packages() {
  local sudo=()
  ((EUID == 0)) || sudo=(sudo -n)
  command -v apt-get >/dev/null &&
    "${sudo[@]}" apt-get update -qq >&2 &&
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >&2 ||
    fail "install these (by their Debian names) and run this again: $*"
}
