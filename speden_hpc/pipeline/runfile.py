"""Settings from a TOML run file and from flags, and back to TOML."""
