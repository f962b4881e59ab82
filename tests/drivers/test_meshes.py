"""Seeds spread over several devices, in each of the ways that JAX offers."""

import subprocess
import sys

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, randjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 2)

def search(key, centre):
    def fn(x, key):
        return jnp.sum((x - centre) ** 2) + 0.01 * jax.random.normal(key)
    return randjax.minimize(fn, jnp.zeros(3), key=key, budget=40, method="matyas").x

def check(found, expected):
    assert len(found.sharding.device_set) == 2
    np.testing.assert_allclose(found, expected, atol=1e-5)

keys, centres = jax.random.split(jax.random.key(0), 4), jnp.arange(4.0)
run = jax.vmap(search)
expected = np.asarray(jax.jit(run)(keys, centres))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("seeds",), axis_types=(kind,))
    sharded = jax.device_put((keys, centres), NamedSharding(mesh, P("seeds")))
    check(jax.jit(run)(*sharded), expected)

def mapped(fn, **options):
    specs = {"in_specs": P("seeds"), "out_specs": P("seeds")}
    return jax.jit(jax.shard_map(fn, mesh=mesh, **specs, **options))

check(mapped(run)(*sharded), expected)
check(mapped(run).__wrapped__(*sharded), expected)
check(mapped(run, check_vma=False)(*sharded), expected)
# Here only a value that the objective closes over differs between the devices.
by_centre = mapped(lambda centres: search(jax.random.key(7), centres[1])[None])
one_key = np.asarray(by_centre(sharded[1]))
np.testing.assert_allclose(one_key[1], search(jax.random.key(7), 3.0), atol=1e-5)
with jax.set_mesh(mesh):
    check(run(*sharded), expected)
    np.testing.assert_allclose(search(jax.random.key(7), 3.0), one_key[1], atol=1e-5)

# A plain call with sharded arguments sees the objective as it is now, and compiles it only once.
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and compiled.append(event)
)
def shifted(x, data):
    return jnp.sum((x - jnp.mean(data) - shift) ** 2)
key = jax.random.key(0)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
    for shift, mean in ((0.0, 1.0), (1.0, 1.0), (1.0, -2.0)):
        data = jax.device_put(np.full(4, mean, np.float32), NamedSharding(mesh, P("rows")))
        compiled.clear()
        found = randjax.minimize(shifted, 0.0, key=key, budget=99, method="matyas", args=data)
        np.testing.assert_allclose(found.x, mean + shift, atol=0.05)
    assert not compiled
"""


def test_every_way_of_sharding_gives_the_same_runs():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
