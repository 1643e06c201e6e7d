"""From forms to machine code."""
