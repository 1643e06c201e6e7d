"""Robots from URDF files, in MuJoCo and in Pinocchio."""
