"""The `spinqsd` command."""
