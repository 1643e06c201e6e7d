"""What a measured state leaves out: past commands, activations and disturbance forces."""
