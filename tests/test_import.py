"""`import jaxmest` loads what a first fit needs, and every other name on its first use."""

import pickle
import pydoc
import subprocess
import sys

import pytest

import jaxmest as jm

# Parts of module names, so that a file may change its folder.
NOT_FOR_A_FIRST_FIT = {
    *("cli", "plot", "studies", "simulation", "survival", "cox", "gmm", "minimize", "pooling"),
    *("batch", "quantiles", "wide_rows", "cohort_reader"),
}
SCRIPT = """
import sys
import numpy as np
import jaxmest as jm
print(*sys.modules)
z, noise = np.random.default_rng(0).normal(size=(2, 200))
data = {"z": z, "a": noise > z / 2, "y": np.sin(np.arange(200)) + z}
jm.aipw(data, outcome="y ~ a + z", propensity="a ~ z").summary()
print(*sys.modules)
jm.equations.inputs.Design, jm.simulation
"""


def test_a_first_fit_loads_nothing_of_the_other_features():
    run = subprocess.run([sys.executable, "-c", SCRIPT], check=True, capture_output=True, text=True)
    imported, fitted = (set(line.split()) for line in run.stdout.splitlines())
    assert not {"formulaic", "scipy.stats"} & imported
    assert not {"optax", "sklearn", "matplotlib"} & fitted
    own = (name for name in fitted if name.startswith("jaxmest."))
    assert not [name for name in own if NOT_FOR_A_FIRST_FIT.intersection(name.split("."))]


@pytest.mark.parametrize("package", [jm, jm.equations], ids=lambda x: x.__name__)
def test_every_public_name_is_listed_documented_and_pickled(package):
    names = {}
    exec(f"from {package.__name__} import *", names)
    assert set(names) - {"__builtins__"} == set(package.__all__) <= set(dir(package))
    text = pydoc.render_doc(package, renderer=pydoc.plaintext)
    for name in set(package.__all__) - {"equations", "plot"}:
        assert f"{name}(" in text
        assert pickle.loads(pickle.dumps(names[name])) is getattr(package, name)


@pytest.mark.parametrize("name", ["nothing", "__main__", "no.such", ""])
def test_an_unknown_name_is_an_attribute_error(name):
    assert not hasattr(jm, name)
