"""A spec is plain data, which a worker can be sent in place of ψ."""

import pickle
import subprocess
import sys

import numpy as np

import jaxmest as jm
from jaxmest.equations.regression.families import glm_family
from jaxmest.inference.api.glm import GlmSpec

WORKER = """
import pickle, sys
sent = sys.stdin.buffer.read()
specs, families = pickle.loads(sent)
assert len({*specs, *pickle.loads(sent)[0]}) == len(specs)
names = [getattr(spec, "effects", None) and spec.effects.names for spec in specs]
assert all(spec.equation() for spec in specs)
sys.stdout.buffer.write(pickle.dumps((specs, families, names)))
"""


def test_specs_come_back_equal_from_a_fresh_process(study):
    rng = np.random.default_rng(1)
    study["t"], study["later"] = rng.exponential(size=400), rng.integers(2, size=400)
    study["arm"] = rng.choice(["low", "mid", "high"], 400)
    fits = [
        jm.tmle(study, outcome="event ~ a + z", propensity="a ~ z"),
        jm.aipw(study, outcome="y ~ arm + z", propensity="arm ~ z", reference="low", by="v"),
        jm.survival(study, time="t", event="event", times=1, propensity="a ~ z", outcome="~ a + z"),
        jm.longitudinal(
            study,
            propensity=["a ~ z", "later ~ v"],
            outcome=["event ~ a", "event ~ a + later"],
            regimens={"always": [1, 1], "never": [0, 0]},
        ),
    ]
    causal = [fit._effect("test").sample.spec for fit in fits]
    specs = [*causal, GlmSpec("tweedie", "log", 1.5, None)]
    families = [glm_family("tweedie", power=1.5), glm_family("negative_binomial", dispersion=2)]
    worker = subprocess.run(
        [sys.executable, "-c", WORKER], input=pickle.dumps((specs, families)), capture_output=True
    )
    assert worker.returncode == 0, worker.stderr.decode()
    returned, returned_families, names = pickle.loads(worker.stdout)
    assert (returned, returned_families) == (specs, families)
    assert list(map(hash, returned)) == list(map(hash, specs))
    assert names[:-1] == [spec.effects.names for spec in causal]
