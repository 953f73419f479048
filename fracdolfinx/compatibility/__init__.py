"""What programs written against version 0.1 import, and nothing else does."""
