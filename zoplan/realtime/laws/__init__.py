"""The control laws that turn a plan, or the lack of one, into a command."""
