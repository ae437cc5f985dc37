"""For run.sh: a fit by each of the two compilers, and an export that is read back."""

import os
import platform
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import pyident
from pyident.engine import jit
from pyident.engine.compiler import c_compiler

rng = np.random.default_rng(1)
u = np.repeat(rng.uniform(-1, 1, 5000), 20)
y = np.tanh(lfilter([0, 0.3], [1, -0.8], u)) + 0.01 * rng.normal(size=len(u))
data = pyident.Dataset(u, y, dt=1.0)
print(platform.system(), "with", Path(c_compiler()[0]).name)

model = pyident.fit(data, "tf(1,1,1), poly(5)").model
error = np.std(model.simulate(u) - y)
print(f"LLVM: {jit.machine_code.cache_info().currsize} kernels compiled, error {error:.4f}")
assert jit.machine_code.cache_info().currsize and error < 0.011

os.environ["PYIDENT_JIT"] = "0"
error = np.std(pyident.fit(data, "tf(1,1,1), poly(7)").model.simulate(u) - y)
built = list(Path(os.environ["PYIDENT_CACHE"]).rglob("*.dll"))
print(f"C compiler: {len(built)} kernels compiled, error {error:.4f}")
assert built and error < 0.011

for version in (2, 3):
    export = model.to_fmu(f"out/model{version}.fmu", version=version)
    again = pyident.Plant(export.path).simulate(u[:500], dt=1.0).y
    difference = np.abs(again - model.simulate(u[:500])).max()
    print(f"FMI {version}, {export.binaries[0]}: largest difference {difference:.1g}")
    assert difference < 1e-9
