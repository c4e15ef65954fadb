"""Any module of data and an operator is a method, and is saved with a factory."""

import copy
import pickle
import sys
from dataclasses import replace
from importlib.metadata import EntryPoint

import numpy as np
import pytest
import torch
from torch import nn

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.io import networks
from mrlr_torch.io.write import read_result
from mrlr_torch.nn.sizes import working_bytes
from tests.examples import peers
from tests.methods import own_networks
from tests.methods.own_networks import Landweber
from tests.operators.exact import distance
from tests.pipeline import scenes

PLAIN = {"corrections": "none"}
FILE = own_networks.__file__


def scan(**options):
    return mrlr.phantom.simulate(**{"size": 24, "views": 40, "window": 10, "step_deg": 23.0} | options)


def fbp(data, operator):
    return mrlr.fbp(operator.geometry, data)


def run_with_warnings(scan, network):
    with collecting_warnings() as warnings:
        outcome = mrlr.run(scan, mrlr.Method(model=network, **PLAIN))
    return outcome, any("do not trust" in each for each in warnings)


def test_a_module_gives_its_own_image_and_stays_as_it_is():
    s, network = scan(), Landweber().double()
    outcome = mrlr.run(s, network)
    assert network.training and outcome.method.name == "network" and outcome.image.dtype == torch.float32
    assert distance(outcome.image, network.eval()(s.data[None].double(), s.operator())[0]) < 1e-5


@pytest.mark.parametrize("views", [10, 60])
def test_the_held_out_check_tells_sound_networks_from_unsound_ones(views):
    s = scan(views=3 * views, window=views, step_deg=180 / views + 0.3, views_a_state=views)
    smoothing = mrlr.TV(0.001)

    def sound(data, operator):
        return mrlr.reconstruct(operator, data, smoothing, start=fbp(data, operator)).image

    assert not run_with_warnings(s, sound)[1]
    assert run_with_warnings(s, lambda data, operator: 0.5 * sound(data, operator))[1]


def kinds_of_scan():
    x = torch.rand(3, 12, 12)
    maps, mask = torch.randn(2, 12, 12, dtype=torch.cfloat), torch.rand(3, 1, 12) < 0.7
    yield scan()
    yield mrlr.MRIScan(mrlr.CartesianMRI(maps, mask)(x), mask, maps)
    yield mrlr.OperatorScan(mrlr.operators.Identity(), x)


@pytest.mark.parametrize(
    "network",
    [
        lambda data, operator: operator.adjoint(data) + data.abs().sum(),
        lambda data, operator, ray_weights: operator.adjoint(data) + data.abs().sum(),
    ],
)
def test_a_network_cannot_see_held_out_data(network):
    for s in kinds_of_scan():
        kept, held = s.hold_out()
        field = {mrlr.Scan: "sinogram", mrlr.MRIScan: "kspace"}.get(type(s), "measurements")
        spoiled = replace(kept, **{field: s.data + 100 * held.weigh(torch.ones_like(s.data))})
        assert mrlr.nn.apply(network, spoiled).equal(mrlr.nn.apply(network, kept))


def test_held_out_views_do_not_dim_a_back_projection():
    s = scan(views=120, window=60, step_deg=3.0, views_a_state=60)
    kept, _ = s.hold_out()
    whole, part = mrlr.nn.apply(fbp, [s, kept])
    assert part.mean().item() == pytest.approx(whole.mean().item(), rel=0.02)


def test_a_module_can_follow_a_method():
    class Brighter(nn.Module):
        def forward(self, data, operator, start):
            return 1.01 * start

    first, after = (mrlr.run(scan(), mrlr.Method(name="tv", model=m, **PLAIN)) for m in (None, Brighter()))
    assert distance(after.image, 1.01 * first.image) < 1e-6


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (nn.Conv2d(1, 1, 1), "has to take data and an operator"),
        (Landweber, "is a class"),
        (lambda data, operator: operator.adjoint(data)[0], r"returns shape \(4, 24, 24\)"),
        (lambda data, operator: (data, data), "returns a tuple"),
        (lambda data, operator: data @ data, "fails on data of shape"),
        (mrlr.Method(name="tv", model=fbp), "no argument `start`"),
        (lambda data, operator, start: start, "needs an image to start from; name the method"),
        (lambda data, operator: operator.maps, "fails on data of shape.*maps"),
        (type("Far", (Landweber,), {"reach": 12})(1), "reach must be a pair"),
        (3, "a name, a Prior or a network"),
    ],
)
def test_what_is_no_method_is_named(method, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        mrlr.run(scan(), method)


def test_the_memory_of_a_module_follows_its_widest_layer():
    class Wide(nn.Module):
        def __init__(self, needs_values):
            super().__init__()
            self.layer, self.needs_values = nn.Conv3d(1, 16, 1, stride=2), needs_values

        def forward(self, data, operator):
            return self.layer(
                operator.adjoint(data * data.max().item() if self.needs_values else data)[:, None]
            )

    sizes = [working_bytes(Wide(flag), (4, 8, 8), (4, 3, 10), torch.float32) for flag in (False, True)]
    image = 4 * 8 * 8 * 4
    assert sizes == [image + 3 * 16 * image // 8, 4 * 16 * image]


@pytest.mark.parametrize("keeps", [False, True])
def test_the_memory_counts_what_functions_make_while_it_is_kept(keeps):
    class Deep(nn.Module):
        def forward(self, data, operator):
            x, skips = operator.adjoint(data).repeat(8, 1, 1, 1), []
            for _ in range(9):
                x = x.relu()
                skips += [x] if keeps else []
            return x[:1]

    copies = working_bytes(Deep(), (4, 8, 8), (4, 3, 10), torch.float32) / (8 * 4 * 8 * 8 * 4)
    assert copies == (9 + 2 if keeps else 2 + 2)


def of_deepinv(name):
    models = peers.deepinv().models
    small = {"nc": (4, 4, 4, 4), "nb": 1, "pretrained": None} if name == "DRUNet" else {"scales": 2}
    return mrlr.nn.Unrolled(iterations=2, block=mrlr.nn.Block(getattr(models, name)(1, 1, **small)))


FACTORIES = {
    "a module": Landweber,
    "a block that branches": own_networks.branching,
    "an own prior": own_networks.with_own_prior,
    "UNet": lambda: of_deepinv("UNet"),
    "DRUNet": lambda: of_deepinv("DRUNet"),
}


@pytest.mark.parametrize("name", FACTORIES)
def test_any_trained_network_is_saved_and_loaded(name, tmp_path):
    s, factory = scan(size=32), FACTORIES[name]
    network = factory()
    next(network.parameters()).requires_grad_(False)
    mrlr.nn.apply(network, s).square().mean().backward()
    torch.optim.Adam(network.parameters(), 1e-4).step()
    with collecting_warnings() as warnings:
        mrlr.save_network(path := tmp_path / "model.npz", network, factory=factory)
        loaded = mrlr.load_network(path, factory)
    assert not warnings
    trainable = [[(n, p.requires_grad) for n, p in each.named_parameters()] for each in (network, loaded)]
    assert trainable[0] == trainable[1]
    in_memory = mrlr.run(s, mrlr.Method(model=network, **PLAIN)).image
    assert distance(mrlr.nn.apply(loaded, s), in_memory) < 1e-6
    with np.load(path, allow_pickle=False) as archive:
        assert all(isinstance(archive[entry], bytes | np.ndarray) for entry in archive)


def test_a_file_runs_only_a_factory_that_is_named_or_registered(tmp_path, monkeypatch):
    source = tmp_path / "mine.py"
    source.write_text(
        f"open({str(tmp_path / 'ran')!r}, 'w').close()\nfrom {Landweber.__module__} import Landweber"
    )
    mrlr.save_network(
        path := tmp_path / "model.npz", network := Landweber().double(), factory=f"{source}:Landweber"
    )
    (tmp_path / "ran").unlink()
    with pytest.raises(mrlr.InputError, match=r"saved with --factory .*mine\.py:Landweber"):
        mrlr.load_network(path)
    assert not (tmp_path / "ran").exists()
    model = networks.as_model(path, f"{source}:Landweber")
    for each in model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert each.network.layer.weight.equal(network.eval().layer.weight)

    mrlr.save_network(path, network, factory=Landweber, overwrite=True)
    offered = EntryPoint("any", f"{Landweber.__module__}:Landweber", networks.FACTORIES)
    monkeypatch.setattr(networks, "entry_points", lambda group: [offered])
    assert mrlr.load_network(path).gain.equal(network.gain)


def test_a_loaded_network_still_follows_its_method(tmp_path):
    mrlr.save_network(tmp_path / "first.npz", mrlr.nn.Unrolled(iterations=1), after="tv")
    loaded = mrlr.load_network(tmp_path / "first.npz")
    mrlr.save_network(tmp_path / "again.npz", loaded)
    of_file, *others = (
        mrlr.run(scan(), mrlr.Method(model=model, weight=1e-3, iterations=10, **PLAIN))
        for model in (tmp_path / "first.npz", loaded, tmp_path / "again.npz")
    )
    assert all(each.method.name == "tv" and each.image.equal(of_file.image) for each in others)


SCRIPT = """
import torch
from layers_beside_it import Layer

class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = Layer(1, 1)

    def forward(self, data, operator):
        return 1.0 * operator.adjoint(data)
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "layers_beside_it.py").write_text("from torch.nn import Linear as Layer")
    (tmp_path / "mine.py").write_text(SCRIPT)
    mrlr.save_network(tmp_path / "model.npz", nn.ModuleDict({"layer": nn.Linear(1, 1)}))
    yield tmp_path / "mine.py"
    sys.modules.pop("layers_beside_it", None)


def test_a_factorys_file_imports_its_neighbours_and_slips_are_named(script):
    path, search_path = script.with_name("model.npz"), list(sys.path)
    assert type(mrlr.load_network(path, f"{script}:Mine").layer) is nn.Linear
    for factory, cause in (f"{script}:Yours", "defines no Yours"), (str(script), "as in mine.py:"):
        with pytest.raises(mrlr.InputError, match=cause):
            mrlr.load_network(path, factory)
    script.write_text(SCRIPT + "raise SystemExit(2)")
    with pytest.raises(mrlr.InputError, match="SystemExit"):
        mrlr.load_network(path, f"{script}:Mine")
    assert sys.path == search_path


def test_a_networks_identity_follows_its_code_but_no_comment_or_release(script, monkeypatch):
    def digest(text):
        script.write_text(text)
        return networks.digest_of_model(networks.as_model(script.with_name("model.npz"), f"{script}:Mine"))

    first = digest(SCRIPT)
    monkeypatch.setattr(torch, "__version__", "99")
    assert digest(f"# a remark\nFILES = ['a.h5']\n{SCRIPT}") == first
    assert digest(SCRIPT.replace("1.0 *", "2.0 *")) != first


def test_a_functions_identity_follows_the_weights_that_it_uses():
    layer = nn.Conv2d(4, 4, 1)
    model = networks.as_model(lambda data, operator: layer(operator.adjoint(data)))
    before = networks.digest_of_model(model)
    assert networks.digest_of_model(model) == before
    nn.init.zeros_(layer.bias)
    assert networks.digest_of_model(model) != before


def test_weights_are_kept_whatever_is_wrong_with_the_factory(tmp_path):
    network = Landweber()
    for factory, cause in (None, "takes a factory"), ("no.such:thing", "builds no"), (nn.ReLU, "do not fit"):
        with collecting_warnings() as warnings:
            mrlr.save_network(path := tmp_path / "model.npz", network, factory=factory, overwrite=True)
        assert cause in warnings[0]
        assert mrlr.load_network(path, Landweber).layer.weight.equal(network.eval().layer.weight)


def test_a_factory_with_other_switches_is_warned_of(tmp_path):
    mrlr.save_network(path := tmp_path / "model.npz", mrlr.nn.Unrolled(), factory=mrlr.nn.Unrolled)
    with collecting_warnings() as warnings:
        mrlr.load_network(path, lambda: mrlr.nn.Unrolled(normalise=True))
    assert "normalise=True" in warnings[0]


@pytest.mark.slow
def test_pieces_agree_with_the_whole(tmp_path, caplog):
    """They differ a little, since the norm that sets the steps is then estimated on a binned scan."""
    source = scenes.write(tmp_path / "scan.npz", scenes.scan("parallel"))
    settings = PLAIN | {"method": Landweber(10)}
    with caplog.at_level("INFO"):
        mrlr.run_file(source, tmp_path / "whole.h5", settings)
        mrlr.run_file(source, tmp_path / "pieces.h5", settings | {"memory": "20MB"})
    whole, pieces = (read_result(tmp_path / f"{name}.h5").image for name in ("whole", "pieces"))
    assert "piece 2 of" in caplog.text and scenes.differences(pieces, whole)[0] < 0.03


@pytest.mark.slow
def test_the_command_and_a_batch_take_a_factory(mrlr, tmp_path):
    from mrlr_torch import save_network

    save_network("model.npz", Landweber(), factory=Landweber)
    flags = f"--model model.npz --factory {FILE}:Landweber"
    assert "--factory" in mrlr("reconstruct scan.npz --model model.npz -o alone.npy").refusal()
    assert "give its file" in mrlr("reconstruct scan.npz --factory a:b -o alone.npy").refusal()
    assert mrlr(f"reconstruct scan.npz {flags} -o alone.npy").code == 0
    for status in "done", "skipped":
        assert status in mrlr(f"batch scan.npz {flags} -o results --format npy --workers 1").err
    assert np.allclose(np.load(tmp_path / "results/scan.npy"), np.load("alone.npy"), atol=1e-5)
