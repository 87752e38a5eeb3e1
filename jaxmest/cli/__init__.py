"""The `jaxmest` command."""
