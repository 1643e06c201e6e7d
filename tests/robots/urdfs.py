"""URDFs made of parts."""

TETRAHEDRON = "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


def link(name, more=""):
    return f"""<link name="{name}"><inertial><origin xyz=".2 0 .01" rpy=".1 .2 .3"/>
    <mass value="1"/><inertia ixx=".02" iyy=".03" izz=".04" ixy=".001" ixz="0" iyz=".002"/>
    </inertial>{more}</link>"""


def joint(name, kind, parent, child, axis="0 1 0", more=""):
    return f"""<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>
    <origin xyz=".3 0 0" rpy=".1 0 0"/><axis xyz="{axis}"/>
    <limit lower="-2" upper="2" effort="30" velocity="4"/>{more}</joint>"""


def mesh(kind, file):
    return f'<{kind}><geometry><mesh filename="{file}"/></geometry></{kind}>'


def urdf(*parts):
    return '<robot name="test">\n' + "\n".join(parts) + "\n</robot>\n"


def saved(folder, text, name="robot.urdf"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    return path


ARM = urdf(
    *map(link, ("base", "upper", "lower")),
    '<link name="tool"/>',
    joint("shoulder", "revolute", "base", "upper"),
    joint("elbow", "continuous", "upper", "lower"),
    joint("flange", "fixed", "lower", "tool"),
)

# MuJoCo takes these joints in the file's order, and Pinocchio by their names.
BRANCHED = urdf(
    *map(link, ("trunk", "a", "b", "c", "d")),
    joint("z_wheel", "continuous", "trunk", "a"),
    joint("m_slide", "prismatic", "trunk", "b", "1 0 0"),
    joint("a_finger", "revolute", "trunk", "c", "0 0 1"),
    joint(
        "twin", "revolute", "c", "d", more='<mimic joint="a_finger" multiplier="-2" offset=".1"/>'
    ),
)


def arm_urdf(folder):
    return saved(folder, ARM)
