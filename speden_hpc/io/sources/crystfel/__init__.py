"""CrystFEL's geometry files.

`geom_file` parses one. `frames` applies it to a stack, with `places` for where each panel is stored and
`bad_pixels` for what is left out.
"""
