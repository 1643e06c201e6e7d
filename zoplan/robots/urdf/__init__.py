"""The conversion of a URDF into a MuJoCo model."""
