"""Computes a task's cost in one fused kernel, with torch as the reference and for all the rest.

A cost is arbitrary Python, so it runs at every call, but on deferred tensors that only record what
is done to them. The record selects the kernel. Numbers and other tensors are the kernel's inputs.
"""
