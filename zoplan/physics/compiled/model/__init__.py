"""What the compiler reads of a model, and what follows from it before any step."""
