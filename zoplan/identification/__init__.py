"""System identification: fits a model to the logs of a real robot."""
