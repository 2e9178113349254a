"""What every layer shares: errors, units, the settings' base class, whole-or-nothing files."""
