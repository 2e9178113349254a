"""CrystFEL's geometry files. `geom_file` parses one, and `frames` applies it to the frames."""
