"""The subcommands that turn one file into another, one step of the method at a time.

Each parses its flags, with the common ones from `tool_flags`, and calls its function in `commands`.
"""
