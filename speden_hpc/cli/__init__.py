"""The command line. These modules parse and print; the work is in `run` and `commands`.

`main` finds the subcommand's module, which adds its flags in `configure` and is then `run` on every rank.
`flags` turns the flags of a command that reads shots into `Settings`. `steps` has the commands that
turn one file into another.
"""
