"""A small tracing compiler from Python arithmetic to SIMD machine code. It knows no physics."""
