from glob import glob

from setuptools import setup

setup(
    name="zoplan_ros",
    version="0.1.0",
    packages=["zoplan_ros"],
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/zoplan_ros"]),
        ("share/zoplan_ros", ["package.xml"]),
        ("share/zoplan_ros/launch", glob("launch/*.xml")),
        ("share/zoplan_ros/config", glob("config/*.yaml")),
    ],
    entry_points={
        "console_scripts": [
            "controller = zoplan_ros.controller:main",
            "simulated_robot = zoplan_ros.simulated_robot:main",
        ]
    },
)
