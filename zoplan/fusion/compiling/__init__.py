"""This package compiles a cost's recorded expressions, its forms, to machine code."""
