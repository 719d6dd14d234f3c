"""The `jaxcause` command. Modules here import JAX and pandas only once a command runs."""
