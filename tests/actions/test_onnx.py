"""Policies from ONNX files, against ONNX Runtime."""

import itertools

import mujoco
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import helper, numpy_helper

import zoplan
from tests.actions.scenes import rolled_out
from zoplan.actions.onnx_operators import OPERATORS

node = helper.make_node


def graph(nodes, constants, inputs=48, opset=17, batch=1):
    real = onnx.TensorProto.FLOAT
    made = helper.make_graph(
        nodes,
        "policy",
        [helper.make_tensor_value_info("x", real, [batch, inputs])],
        [helper.make_tensor_value_info("y", real, None)],
        [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    return helper.make_model(made, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def shipped(activation, **options):
    """A network as people ship it: normalised inputs, and hidden layers of 512, 256 and 128."""
    random = np.random.default_rng(0)
    constants = {"mean": random.normal(size=48), "spread": random.uniform(0.5, 2, 48)}
    nodes = [node("Sub", ["x", "mean"], ["c"]), node("Div", ["c", "spread"], ["h0"])]
    for k, (inputs, outputs) in enumerate(itertools.pairwise([48, 512, 256, 128, 12])):
        constants[f"w{k}"] = random.normal(0, 1.5 / inputs**0.5, (outputs, inputs))
        constants[f"b{k}"] = random.normal(0, 0.3, outputs)
        nodes.append(node("Gemm", [f"h{k}", f"w{k}", f"b{k}"], [f"z{k}"], transB=1))
        if outputs == 12:
            nodes.append(node("Tanh", [f"z{k}"], ["y"]))
        elif activation == "elu":
            nodes.append(node("Elu", [f"z{k}"], [f"h{k + 1}"]))
        else:
            nodes.append(node("Sigmoid", [f"z{k}"], [f"s{k}"]))
            nodes.append(node("Mul", [f"z{k}", f"s{k}"], [f"h{k + 1}"]))
    return graph(nodes, {n: v.astype(np.float32) for n, v in constants.items()}, **options)


def runtime(model, rows):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return np.array([session.run(None, {"x": row[None].numpy()})[0].ravel() for row in rows])


def loaded(model, folder, **options):
    onnx.save(model, path := folder / "policy.onnx", **options)
    return zoplan.load_policy(path)


@pytest.mark.parametrize("activation", ["silu", "elu"])
def test_a_shipped_network_agrees_with_onnx_runtime_everywhere(activation, tmp_path):
    network = shipped(activation, batch="batch" if activation == "elu" else 1)
    rows = 2 * torch.randn(11, 48, generator=torch.Generator().manual_seed(0))
    expected = runtime(network, rows)
    policy = loaded(network, tmp_path, save_as_external_data=activation == "elu", location="w.data")
    assert expected.std() > 0.3 and policy(rows).numpy() == pytest.approx(expected, abs=1e-4)
    motors = '<motor joint="j" gear="0"/>' * 12
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><option timestep=".005"/><worldbody><body><joint name="j"/><geom size=".1"/>'
        f"</body></worldbody><actuator>{motors}</actuator></mujoco>"
    )
    actions = zoplan.Actions(lambda state, action: policy(action), [-99] * 48, 99)
    for backend in ("mujoco", "compiled"):
        traj = rolled_out(model, actions, rows[:, None], backend, zoplan.State(), np.zeros(0))
        assert traj.ctrl[:, 0].numpy() == pytest.approx(expected, abs=1e-4)


def test_each_other_operator_agrees_with_onnx_runtime(tmp_path):
    one, zero = np.array([1]), np.array([0])
    constants = {
        "one": one,
        "zero": zero,
        "end": 5 * one,
        "two": 2 * one,
        "flat": np.array([0, -1]),
    }
    constants |= {"picks": np.array([2, 0, -1]), "w": np.float32([[1, 2], [3, -4], [0.5, 1]])}
    nodes = [
        node("Constant", [], ["low"], value=numpy_helper.from_array(np.float32(-0.5))),
        node("Split", ["x"], ["a", "b"], axis=-1, num_outputs=2),
        node("Slice", ["x", "zero", "end", "one", "two"], ["c"]),
        node("Gather", ["x", "picks"], ["d"], axis=1),
        node("Clip", ["a", "low"], ["e"]),
        node("Relu", ["b"], ["f"]),
        node("Sqrt", ["f"], ["g"]),
        node("LeakyRelu", ["c"], ["h"], alpha=0.2),
        node("Swish", ["d"], ["i"]),
        node("Max", ["a", "b", "c"], ["j"]),
        node("Min", ["a", "d"], ["k"]),
        node("Add", ["j", "k"], ["l"]),
        node("Neg", ["l"], ["m"]),
        node("MatMul", ["m", "w"], ["n"]),
        node("Unsqueeze", ["n", "zero"], ["o"]),
        node("Transpose", ["o"], ["p"], perm=[0, 2, 1]),
        node("Flatten", ["p"], ["q"]),
        node("Squeeze", ["o", "one"], ["r"]),
        node("Reshape", ["p", "flat"], ["s"]),
        node("Cast", ["s"], ["t"], to=onnx.TensorProto.FLOAT),
        node("Concat", list("eghiqrt"), ["u"], axis=1),
        node("Identity", ["u"], ["y"]),
    ]
    in_networks = {each.op_type for kind in ("silu", "elu") for each in shipped(kind).graph.node}
    assert {each.op_type for each in nodes} | in_networks == set(OPERATORS)
    network = graph(nodes, constants, inputs=6, opset=24)
    rows = torch.randn(4, 6, generator=torch.Generator().manual_seed(0))
    expected = runtime(network, rows)
    assert loaded(network, tmp_path)(rows).numpy() == pytest.approx(expected, abs=1e-5)


def outside():
    network = graph([node("Add", ["x", "w"], ["y"])], {"w": np.ones(48, np.float32)})
    onnx.external_data_helper.set_external_data(network.graph.initializer[0], "../secret")
    return network.SerializeToString()


def content(nodes, **options):
    return graph(nodes, {"w": np.ones((3, 3), np.float32)}, **options).SerializeToString()


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (content([node("LSTM", ["x"], ["z"]), node("Conv", ["z"], ["y"])]), "uses Conv, LSTM. The"),
        (content([node("Relu", ["x"], ["y"], domain="ai.pyop")]), "uses ai.pyop.Relu"),
        (content([node("Relu", ["x"], ["y"])], opset=9), "opset 9"),
        (content([node("Add", ["x", "w"], ["y"])]), "graph is not valid"),
        (content([node("Relu", ["x"], ["y"])], inputs=10**9), "more than 100,000 numbers"),
        (outside(), "must be a file beside it"),
        (b"PK\x03\x04 a torch file", "no ONNX file"),
        (b"", "no ONNX file"),
    ],
    ids=range(8),
)
def test_another_file_is_refused_with_the_reason(stored, message, tmp_path):
    (path := tmp_path / "policy.onnx").write_bytes(stored)
    with pytest.raises(ValueError, match=f"policy.onnx cannot be read as a policy.*{message}"):
        zoplan.load_policy(path)


def test_a_large_file_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with (path := tmp_path / "policy.onnx").open("wb") as file:
        file.truncate(65 * 2**20)
    monkeypatch.setattr(type(path), "read_bytes", lambda self: pytest.fail("It was read."))
    with pytest.raises(ValueError, match="65 MiB, and the limit is 64"):
        zoplan.load_policy(path)


def test_an_observation_of_another_size_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"takes \[48\], not \[45\]"):
        loaded(shipped("elu"), tmp_path)(torch.zeros(45))
