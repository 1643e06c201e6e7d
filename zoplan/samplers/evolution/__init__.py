"""Evolution strategies, and the samplers of the papers that build on them."""
