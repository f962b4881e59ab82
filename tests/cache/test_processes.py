"""What one process leaves for the next, and how a process ends while it is compiling."""

import json
import os
import subprocess
import sys

import numpy as np

PLUGIN = """
import jax.numpy as jnp, randjax

class Jump(randjax.Matyas):
    def propose(self, key, state, task):
        print("traced", __name__)
        # A loaded program finds LAPACK only if something has linked it.
        return jnp.linalg.cholesky(jnp.diag(task.scale))[:1] * SIZE
"""
# It has the name of a module of Python's own.
SCHEDULES = """
import jax

def carrier(): pass
carrier.size = SIZE

class Jitted:
    @staticmethod
    @jax.jit
    def __call__(trials): return SIZE + 0.0 * trials

size = SIZE

@jax.jit
def helper(trials): return size + 0.0 * trials

def through_helper(trials): return helper(trials)
def through_attribute(trials): return getattr(carrier, "si" + "ze")
"""
SCRIPT = """
import json, sys, jax, numpy as np, randjax, sched
key, before = jax.random.key(0), dict(jax.config.values)

def step_size(schedule):
    return float(randjax.Matyas(step_size=schedule).init(key, np.zeros(2)).method.step_size[0])

found = [step_size(s) for s in (sched.Jitted(), sched.through_attribute, sched.through_helper)]
# JAX keeps the helper's first trace, which must not be stored as the trace for this value.
sched.size = 3.0
step_size(sched.through_helper)

for name in ("unchanged", "edited"):
    method = randjax.make(name)
    found.append(method.ask(key, method.init(key, np.zeros(2)))[0].x.item(0))
assert before.items() <= jax.config.values.items()
print(json.dumps(found))
"""


def test_a_later_process_runs_the_edited_code_and_traces_no_unchanged_plugin(tmp_path):
    """JAX's own persistent cache is on, since a program that comes from there cannot be stored."""
    record = tmp_path / "jump-1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: jump\nVersion: 1")
    (record / "entry_points.txt").write_text(
        "[randjax.algorithms]\nedited = edited:Jump\nunchanged = unchanged:Jump"
    )
    (tmp_path / "unchanged.py").write_text(PLUGIN.replace("SIZE", "7"))
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax_cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for size in (1.0, 3.0):
        (tmp_path / "edited.py").write_text(PLUGIN.replace("SIZE", str(size)))
        (tmp_path / "sched.py").write_text(SCHEDULES.replace("SIZE", str(size)))
        command = [sys.executable, tmp_path / "script.py"]
        output = subprocess.check_output(command, env=environment, text=True).splitlines()
        np.testing.assert_allclose(json.loads(output[-1]), [size] * 3 + [7, size])
        assert ("traced unchanged" in output) == (size == 1)


INTERRUPTED = """
import atexit, signal, sys, threading, jax, numpy as np
atexit.register(print, "handlers ran")
signal.signal(signal.SIGINT, signal.default_int_handler)
import randjax
from randjax.cache import programs

def compile_for_ever(lowered, options):
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    while True:
        jax.jit(lambda x: -x).lower(1.0).compile()

programs.compile_with = compile_for_ever
file = open(sys.argv[1], "w")
file.write("unflushed")
try:
    randjax.Matyas().init(np.zeros(2, "uint32"), 0.0)
except KeyboardInterrupt:
    pass
"""


def test_ctrl_c_ends_a_process_that_is_compiling(tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, tmp_path / "notes"]
    environment = os.environ | {"RANDJAX_CACHE": "0"}
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (130, "handlers ran\n"), ended.stderr
    assert (tmp_path / "notes").read_text() == "unflushed"
