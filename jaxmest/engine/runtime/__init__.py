"""Devices, compiling, and the compiled programs that are kept."""
