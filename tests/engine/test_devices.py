"""Several devices, several processes, and programs for a GPU."""

import json
import os
import re
import socket
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.programs import replicates
from jaxmest.engine.solve import solution
from jaxmest.engine.sources import source_of
from jaxmest.inference.api.batch import job_of
from jaxmest.inference.solve.grouping import prepare
from jaxmest.inference.solve.tracing import trace_equation
from jaxmest.studies import dr_variance
from tests.engine.device_worker import results
from tests.support import ROOT, birth_weights, logistic_psi, regression_data, slow_except


def run_workers(*argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [sys.executable, "-m", "tests.engine.device_worker"]
    workers = [
        subprocess.Popen([*command, *arguments], cwd=ROOT, env=environment, stdout=subprocess.PIPE)
        for arguments in argument_lists
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [json.loads(next(x for x in out.splitlines() if x.startswith(b"{"))) for out in outputs]


def assert_one_device_answer(found, devices):
    assert found.pop("row devices") == devices
    expected = results()
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    "kind", slow_except(["bootstrap", "hc3", "cr2", "newey-west"], "bootstrap")
)
def test_a_fit_on_named_devices_has_every_variance(kind):
    options = {"bootstrap": {"draws": 6}, "newey-west": {"lags": 2}}.get(kind, {})
    cluster = np.arange(300) % 20 if kind == "cr2" else None
    fit = partial(jm.mestimate, logistic_psi, np.zeros(3), regression_data(binary=True))
    named, plain = (fit(cluster=cluster, devices=x) for x in (jax.devices(), None))
    assert_allclose(*(x.with_variance(kind, **options).se for x in (named, plain)), rtol=1e-9)


@pytest.mark.slow
def test_three_cpu_devices():
    assert_one_device_answer(*run_workers(["3"]), devices=3)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run_workers(["1", address, "0"], ["1", address, "1"]):
        assert_one_device_answer(found, devices=2)


@pytest.mark.parametrize("program", slow_except(["fit", "batch"], "fit"))
def test_programs_export_for_cuda_with_no_host_callback(program, x64, accelerator):
    g, h = dr_variance.SCENARIOS["CS"]
    psi, data = (
        jm.equations.tmle(propensity=g, outcome=h, treatment="X", response="Y"),
        birth_weights(),
    )
    if program == "fit":
        problem = prepare(psi, None, data, SamplingOptions())
        arguments = (problem.rows, problem.model, problem.start)

        def function(rows, model, start):
            return solution.fit(source_of(rows, model), model, start)

    else:
        table = as_table({name: np.stack([x] * 4) for name, x in data.items()}, batched=True)
        traced = trace_equation(psi, None, table)
        function = partial(replicates.fit_given.__wrapped__, mesh=None, fallback=False)
        columns = [table.arrays[at] for at in traced.used]
        arguments = (replicates.Jobs.of([job_of(traced)]), replicates.Data(columns, None, []))
    leaves, treedef = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*treedef.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert exported.platforms == ("cuda",)
    assert any("cusolver" in target for target in targets)
    assert not [target for target in targets if "callback" in target or "lapack" in target]
