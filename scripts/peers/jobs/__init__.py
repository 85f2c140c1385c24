"""Programs that run in the peers' own venvs, which the linters do not see.

Each takes its settings as JSON, prints `ready` once it has loaded, and starts when its stdin is closed.
"""
