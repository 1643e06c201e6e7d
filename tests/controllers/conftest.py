import sys

from tests.test_package import ROOT

sys.path.append(str(ROOT / "controllers/zoplan_ros"))  # colcon installs it, and pip does not
