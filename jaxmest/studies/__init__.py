"""The papers' simulation designs."""
