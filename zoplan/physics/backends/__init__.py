"""The back ends that need no compiler: MuJoCo, MuJoCo Warp and a torch function."""
