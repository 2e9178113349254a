"""The terms of the cost (Eq. 9), one module each."""
