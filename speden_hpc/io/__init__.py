"""One module a file format. Readers yield shots or maps and know nothing of solving."""
