"""One small module a command. They parse and print; the science is elsewhere."""
