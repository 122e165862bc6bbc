"""The only code that imports PyOP2 or touches Firedrake's private names."""
